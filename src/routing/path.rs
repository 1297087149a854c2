//! One spelling for each path. What servers read in different ways is refused rather than guessed at.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

const MAX_PATH_BYTES: usize = 8 << 10;
const MAX_SEGMENTS: usize = 128;
/// The search for a lone `char` is made for long texts, and takes longer on segments.
const SLASH: [char; 1] = ['/'];

/// Has no dot segments, empty segments, backslashes, `;` parameters or control characters, decodes to
/// UTF-8, and has its escapes in upper case and only where they are needed or were chosen for a delimiter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CanonicalPath(Box<str>);

impl CanonicalPath {
    /// The error is fit for the client.
    pub fn new(raw: &[u8]) -> Result<Self, &'static str> {
        if raw.first() != Some(&b'/') {
            return Err("The path must start with a slash.");
        }
        if raw.len() > MAX_PATH_BYTES {
            return Err("The path is longer than 8 KiB.");
        }
        let path = Self(respell(raw, is_unreserved)?.into());
        let count = path.0.bytes().filter(|byte| *byte == b'/').count();
        if count > MAX_SEGMENTS {
            return Err("The path has more than 128 segments.");
        }
        for (index, segment) in path.0.split(SLASH).skip(1).enumerate() {
            match segment {
                "" if index + 1 < count => return Err("The path has a doubled slash."),
                "." | ".." => return Err("The path has a dot segment."),
                _ if segment.as_bytes().contains(&b'%') => check_decoded(segment)?,
                _ => {}
            }
        }
        Ok(path)
    }

    /// As the upstream gets it. Some tell `%2B` from `+`, so an escaped delimiter stays escaped.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// As policies see it: with delimiters unescaped, so that no spelling slips past a comparison.
    pub fn for_policies(&self) -> Cow<'_, str> {
        match self.0.contains('%').then(|| respell(self.0.as_bytes(), is_plain)) {
            Some(Ok(text)) => text.into(),
            _ => self.as_str().into(),
        }
    }

    pub fn has_encoded_slash(&self) -> bool {
        self.0.contains("%2F")
    }

    /// Decoded. A slash at the end adds none, as most servers ignore it.
    pub fn segments(&self) -> Vec<Cow<'_, str>> {
        let has_escapes = self.0.contains('%');
        let decode =
            |segment| if has_escapes { percent_decode_str(segment).decode_utf8_lossy() } else { segment.into() };
        self.0.split_terminator(SLASH).skip(1).map(decode).collect()
    }

    /// What follows the first `count` segments; empty or starting with a slash.
    pub fn after(&self, count: usize) -> &str {
        self.0.match_indices(SLASH).nth(count).map_or("", |(start, _)| self.0.split_at(start).1)
    }
}

fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'~')
}

/// May stand in a segment without an escape.
fn is_plain(byte: u8) -> bool {
    is_unreserved(byte) || matches!(byte, b'!' | b'$' | b'&'..=b',' | b':' | b'=' | b'@')
}

/// Removes the escapes of the bytes that `unescape` picks, and escapes what cannot stand bare.
fn respell(raw: &[u8], unescape: fn(u8) -> bool) -> Result<String, &'static str> {
    let mut text = String::with_capacity(raw.len());
    let mut bytes = raw.iter().copied();
    while let Some(first) = bytes.next() {
        let (byte, bare) = match first {
            b'%' => {
                let mut digit = || char::from(bytes.next()?).to_digit(16);
                let byte = digit()
                    .zip(digit())
                    .map(|(high, low)| (high * 16 + low) as u8)
                    .ok_or("The path has a broken escape.")?;
                (byte, unescape(byte))
            }
            b';' => return Err("The path has a `;` parameter."),
            b'#' | b'?' => return Err("The path has a fragment."),
            _ => (first, first == b'/' || is_plain(first)),
        };
        match byte {
            _ if bare => text.push(byte.into()),
            b'\\' | 0..0x20 | 0x7f => return Err("The path has a backslash or a control character."),
            _ => text.push_str(percent_encoding::percent_encode_byte(byte)),
        }
    }
    Ok(text)
}

/// Refuses what would turn into path syntax at a server that decodes before it splits, or decodes twice.
fn check_decoded(segment: &str) -> Result<(), &'static str> {
    let decoded = percent_decode_str(segment).decode_utf8().map_err(|_| "The path is not UTF-8.")?;
    if decoded.split('/').any(|part| matches!(part.split(';').next(), Some("" | "." | ".."))) {
        return Err("The path hides a dot segment or a doubled slash.");
    }
    let lower = decoded.to_ascii_lowercase();
    if ["%2e", "%2f", "%5c"].iter().any(|escape| lower.contains(escape)) {
        return Err("The path is encoded twice.");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn canonical(raw: &str) -> Result<CanonicalPath, &'static str> {
        CanonicalPath::new(raw.as_bytes())
    }

    #[test]
    fn spellings_of_one_path_meet() {
        for (raw, clean) in [
            ("/", "/"),
            ("/%64am/", "/dam/"),
            ("/a%c3%bc", "/a%C3%BC"),
            ("/aü", "/a%C3%BC"),
            ("/a|b", "/a%7Cb"),
            ("/.a/...", "/.a/..."),
        ] {
            assert_eq!(canonical(raw).unwrap().as_str(), clean);
        }
        let path = canonical("/a%3ab/c%2bd%20").unwrap();
        assert_eq!((path.as_str(), &*path.for_policies()), ("/a%3Ab/c%2Bd%20", "/a:b/c+d%20"));
        assert_eq!(path.segments(), ["a:b", "c+d "]);
    }

    #[test]
    fn ambiguous_paths_are_refused() {
        let ambiguous = [
            "",
            "*",
            "a",
            "//a",
            "/a//b",
            "/a//",
            "/a/./b",
            "/a/..",
            "/a/%2e%2E/b",
            "/a/.%2e",
            "/a\\b",
            "/a%5cb",
            "/a;x=1/b",
            "/..%3b/b",
            "/a%2f..%2fb",
            "/a%2f%2fb",
            "/%2fa",
            "/a%00",
            "/a%0d%0a",
            "/a%",
            "/a%4",
            "/a%zz",
            "/a%+1",
            "/%ff",
            "/%c0%ae",
            "/%252e%252e",
            "/a%252Fb",
            "/a#b",
        ];
        for raw in ambiguous {
            assert!(canonical(raw).is_err(), "{raw}");
        }
        assert!(canonical(&"/a".repeat(MAX_SEGMENTS)).is_ok());
        assert!(canonical(&"/a".repeat(MAX_SEGMENTS + 1)).is_err());
    }

    #[test]
    fn fuzz_paths() {
        let seeds = ["/devices/lamp/state", "/a/%2e%2e/b", "/a%2Fb/%C3%BC/", "/x;y/..%3b/%25%32%65"]
            .map(|seed| seed.as_bytes().to_vec());
        crate::fuzz::run(&seeds, |raw, _| {
            let Ok(path) = CanonicalPath::new(raw) else { return };
            assert_eq!(canonical(path.as_str()).as_ref(), Ok(&path), "canonical twice");
            assert_eq!(canonical(&path.for_policies()).unwrap().segments(), path.segments());
            // An independent parser, which resolves dot segments and backslashes, finds nothing to change.
            assert_eq!(url::Url::parse(&format!("http://host{}", path.as_str())).unwrap().path(), path.as_str());
            let decoded: Vec<u8> = percent_encoding::percent_decode(raw).collect();
            assert_eq!(percent_decode_str(path.as_str()).collect::<Vec<_>>(), decoded, "the meaning changed");
        });
    }
}
