//! A limit on nesting in Cedar's languages. Cedar measures depth only after parsing, if at all, and parsing takes
//! kilobytes for each level.

/// How deeply a condition or a type may nest. Analysis and evaluation recurse, so this bounds their stack.
pub const MAX_DEPTH: usize = 256;

#[derive(Debug, thiserror::Error)]
#[error("this nests deeper than the limit of {MAX_DEPTH}")]
pub struct TooDeep {
    pub offset: usize,
}

pub fn check_policy(text: &str) -> Result<(), TooDeep> {
    check(text, b"([{", b")]}")
}

pub fn check_schema(text: &str) -> Result<(), TooDeep> {
    check(text, b"([{<", b")]}>")
}

fn check(text: &str, opening: &[u8], closing: &[u8]) -> Result<(), TooDeep> {
    // An `if` reaches to the end of its brackets, or to a comma. `outside` has the depth around each open bracket.
    let (mut bytes, mut depth, mut outside) = (text.bytes().enumerate().peekable(), 0_usize, Vec::new());
    let is_word = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    while let Some((offset, byte)) = bytes.next() {
        match byte {
            _ if opening.contains(&byte) => {
                outside.push(depth);
                depth += 1;
            }
            _ if closing.contains(&byte) => depth = outside.pop().unwrap_or(0),
            b',' => depth = outside.last().map_or(0, |around| around + 1),
            _ if is_word(&byte) => {
                let rest = std::iter::from_fn(|| bytes.next_if(|(_, byte)| is_word(byte))).count();
                depth += usize::from(text.get(offset..=offset + rest) == Some("if"));
            }
            b'/' if matches!(bytes.peek(), Some((_, b'/'))) => {
                while bytes.next_if(|(_, byte)| !b"\r\n".contains(byte)).is_some() {}
            }
            b'"' => {
                while let Some((_, byte)) = bytes.next().filter(|(_, byte)| *byte != b'"') {
                    bytes.next_if(|_| byte == b'\\');
                }
            }
            _ => {}
        }
        if depth > MAX_DEPTH {
            return Err(TooDeep { offset });
        }
    }
    Ok(())
}
