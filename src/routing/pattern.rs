//! Patterns over `/`-separated levels, for paths and topics, and templates that use their captures.

use std::collections::HashMap;
use std::fmt;

use foldhash::fast::RandomState;
use smol_str::{SmolStr, SmolStrBuilder};

use crate::config::suggest;

const MAX_LEVELS: usize = 64;
/// What stands for a capture in an example. It has no letter case.
const ANY_LEVEL: &str = "0";

/// Captures by name.
pub type Params = Vec<(SmolStr, SmolStr)>;

#[derive(Clone, Debug, Default)]
pub struct Pattern(Vec<Level>);

#[derive(Clone, Debug)]
enum Level {
    Literal(SmolStr),
    /// `{name}`
    One(SmolStr),
    /// `{*name}`
    Rest(SmolStr),
}

/// Text with `{name}` holes.
#[derive(Debug)]
pub struct Template(Vec<Piece>);

#[derive(Debug)]
enum Piece {
    Text(SmolStr),
    Capture(SmolStr),
}

/// Finds the most specific pattern: level by level, a literal beats `{name}`, which beats `{*name}`.
#[derive(Debug)]
pub struct Tree<T> {
    literals: HashMap<SmolStr, Self, RandomState>,
    one: Option<Box<Self>>,
    here: Vec<T>,
    rest: Vec<T>,
}

impl Pattern {
    pub fn parse<'a>(levels: impl Iterator<Item = &'a str>) -> Result<Self, String> {
        let mut pattern = Self::default();
        for text in levels {
            if matches!(pattern.0.last(), Some(Level::Rest(_))) {
                return Err("`{*name}` must come last".to_owned());
            }
            let level = match text.strip_prefix('{').and_then(|inner| inner.strip_suffix('}')) {
                Some(inner) => {
                    let name = inner.strip_prefix('*').unwrap_or(inner);
                    if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
                        return Err(format!("`{text}` is not a capture: name it with letters, digits and `_`"));
                    }
                    if pattern.names().any(|earlier| earlier == name) {
                        return Err(format!("the capture `{name}` appears twice"));
                    }
                    if inner.starts_with('*') { Level::Rest(name.into()) } else { Level::One(name.into()) }
                }
                None if text.contains(['{', '}']) => return Err(format!("in `{text}`: a capture takes a whole level")),
                None if matches!(text, "*" | "**" | "+" | "#") => {
                    return Err(format!(
                        "`{text}` is no wildcard here: write `{{name}}` for one level or `{{*rest}}` for all that follow"
                    ));
                }
                None => Level::Literal(text.into()),
            };
            pattern.0.push(level);
        }
        if pattern.0.len() > MAX_LEVELS {
            Err(format!("a pattern has at most {MAX_LEVELS} levels"))
        } else {
            Ok(pattern)
        }
    }

    /// The captures, or `None` when a literal differs. `levels` has the pattern's shape.
    pub fn captures(&self, levels: &[impl AsRef<str>]) -> Option<Params> {
        let mut params = Params::new();
        let mut levels = levels.iter().map(AsRef::as_ref);
        for level in &self.0 {
            match level {
                Level::Literal(text) => drop(levels.next().filter(|level| level == text)?),
                Level::One(name) => params.push((name.clone(), levels.next()?.into())),
                Level::Rest(name) => {
                    let mut rest = SmolStrBuilder::new();
                    for (index, level) in levels.by_ref().enumerate() {
                        rest.push_str(if index > 0 { "/" } else { "" });
                        rest.push_str(level);
                    }
                    params.push((name.clone(), rest.finish()));
                }
            }
        }
        Some(params)
    }

    /// The literals before the first capture.
    pub fn prefix(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map_while(|level| if let Level::Literal(text) = level { Some(text.as_str()) } else { None })
    }

    /// A path that starts with the text `start` and that this pattern matches.
    pub fn complete(&self, start: &str) -> Option<String> {
        let mut given = start.strip_prefix('/').unwrap_or(start).split('/').peekable();
        let mut levels = Vec::new();
        for level in &self.0 {
            if matches!(level, Level::Rest(_)) {
                levels.extend(given.by_ref());
                break;
            }
            let written = given.next().unwrap_or_default();
            let is_partial = given.peek().is_none();
            levels.push(match level {
                Level::Literal(text) if text == written || (is_partial && text.starts_with(written)) => text,
                Level::Literal(_) => return None,
                _ if written.is_empty() => ANY_LEVEL,
                _ => written,
            });
        }
        // Only a final slash may be left.
        let left: Vec<_> = given.collect();
        matches!(left.as_slice(), [] | [""]).then(|| format!("/{}", [levels, left].concat().join("/")))
    }

    /// A path that both patterns match.
    pub fn overlap(&self, other: &Self) -> Option<String> {
        let mut levels = Vec::new();
        for index in 0..=MAX_LEVELS {
            let level = |pattern: &'_ Self| {
                pattern.0.get(index).or(pattern.0.last().filter(|_| pattern.rest().is_some())).cloned()
            };
            levels.push(match (level(self), level(other)) {
                (None | Some(Level::Rest(_)), None | Some(Level::Rest(_))) => break,
                (None, _) | (_, None) => return None,
                (Some(Level::Literal(own)), Some(Level::Literal(text))) if own != text => return None,
                (Some(Level::Literal(text)), _) | (_, Some(Level::Literal(text))) => text,
                _ => SmolStr::new_static(ANY_LEVEL),
            });
        }
        Some(format!("/{}", levels.join("/")))
    }

    /// Whether both differ only in the names of their captures.
    pub fn has_shape_of(&self, other: &Self) -> bool {
        let is_same = |levels: (&Level, &Level)| match levels {
            (Level::Literal(own), Level::Literal(text)) => own == text,
            (own, level) => std::mem::discriminant(own) == std::mem::discriminant(level),
        };
        self.0.len() == other.0.len() && self.0.iter().zip(&other.0).all(is_same)
    }

    /// The name of its `{*name}`.
    pub fn rest(&self) -> Option<&str> {
        if let Some(Level::Rest(name)) = self.0.last() { Some(name) } else { None }
    }

    /// The names of its captures.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|level| match level {
            Level::Literal(_) => None,
            Level::One(name) | Level::Rest(name) => Some(name.as_str()),
        })
    }
}

impl Template {
    pub fn parse(text: &str, pattern: &Pattern) -> Result<Self, String> {
        let mut parts = text.split('{');
        let mut pieces = vec![Piece::Text(parts.next().unwrap_or_default().into())];
        for part in parts {
            let (name, after) = part.split_once('}').ok_or("a `{` is never closed")?;
            let name = name.trim_start_matches('*');
            if !pattern.names().any(|known| known == name) {
                return Err(format!("the pattern has no capture `{name}`{}", suggest(name, pattern.names())));
            }
            pieces.extend([Piece::Capture(name.into()), Piece::Text(after.into())]);
        }
        pieces.retain(|piece| !matches!(piece, Piece::Text(text) if text.is_empty()));
        if pieces.is_empty() { Err("it is empty".to_owned()) } else { Ok(Self(pieces)) }
    }

    pub fn fixed(text: &str) -> Self {
        Self(vec![Piece::Text(text.into())])
    }

    /// For an id that does not come from captures.
    pub fn open() -> Self {
        Self(Vec::new())
    }

    /// The text, if it has no holes.
    pub fn as_fixed(&self) -> Option<&str> {
        if let [Piece::Text(text)] = self.0.as_slice() { Some(text) } else { None }
    }

    pub fn is_open(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether it gives `text`; `None` if that depends on the captures.
    pub fn gives(&self, text: &str) -> Option<bool> {
        if let Some(fixed) = self.as_fixed() {
            return Some(fixed == text);
        }
        let starts = !matches!(self.0.first(), Some(Piece::Text(start)) if !text.starts_with(start.as_str()));
        let ends = !matches!(self.0.last(), Some(Piece::Text(end)) if !text.ends_with(end.as_str()));
        let has_all = self.0.iter().all(|piece| !matches!(piece, Piece::Text(part) if !text.contains(part.as_str())));
        (!(starts && ends && has_all)).then_some(false)
    }

    pub fn uses(&self, capture: &str) -> bool {
        self.0.iter().any(|piece| matches!(piece, Piece::Capture(name) if name == capture))
    }

    pub fn fill(&self, params: &Params) -> SmolStr {
        let mut filled = SmolStrBuilder::new();
        for piece in &self.0 {
            filled.push_str(match piece {
                Piece::Text(text) => text,
                Piece::Capture(name) => params.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value),
            });
        }
        filled.finish()
    }
}

impl fmt::Display for Template {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|piece| match piece {
            Piece::Text(text) => out.write_str(text),
            Piece::Capture(name) => write!(out, "{{{name}}}"),
        })
    }
}

impl<T> Default for Tree<T> {
    fn default() -> Self {
        Self { literals: HashMap::default(), one: None, here: Vec::new(), rest: Vec::new() }
    }
}

impl<T> Tree<T> {
    /// The values of all patterns of the same shape. `fold` makes a literal's key.
    pub fn slot(&mut self, pattern: &Pattern, fold: impl Fn(&str) -> SmolStr) -> &mut Vec<T> {
        let mut node = self;
        for level in &pattern.0 {
            node = match level {
                Level::Literal(text) => node.literals.entry(fold(text)).or_default(),
                Level::One(_) => node.one.get_or_insert_default(),
                Level::Rest(_) => return &mut node.rest,
            };
        }
        &mut node.here
    }

    /// The first value that `accept` takes, from the most specific pattern down.
    pub fn find(&self, levels: &[impl AsRef<str>], accept: &impl Fn(&T) -> bool) -> Option<&T> {
        let closer = match levels.split_first() {
            None => self.here.iter().find(|value| accept(value)),
            Some((level, deeper)) => (self.literals.get(level.as_ref()).and_then(|node| node.find(deeper, accept)))
                .or_else(|| self.one.as_ref()?.find(deeper, accept)),
        };
        closer.or_else(|| self.rest.iter().find(|value| accept(value)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pattern(text: &str) -> Result<Pattern, String> {
        Pattern::parse(text.split('/'))
    }

    #[test]
    fn the_most_specific_pattern_wins() {
        let mut tree = Tree::default();
        for text in ["{*all}", "a/{*rest}", "a/{x}/c", "a/b", "a/{x}"] {
            tree.slot(&pattern(text).unwrap(), |level| level.into()).push(text);
        }
        for (levels, winner) in [
            ("a/b", "a/b"),
            ("a/z", "a/{x}"),
            ("a/b/c", "a/{x}/c"),
            ("a/b/d", "a/{*rest}"),
            ("a", "a/{*rest}"),
            ("z", "{*all}"),
        ] {
            assert_eq!(tree.find(&levels.split('/').collect::<Vec<_>>(), &|_| true), Some(&winner));
        }
    }

    #[test]
    fn captures_fill_templates_as_plain_text() {
        let pattern = pattern("a/{x}/{*rest}").unwrap();
        let params = pattern.captures(&["a", "{rest}\"", "b", "c"]).unwrap();
        assert_eq!(Template::parse("<{x}|{rest}>", &pattern).unwrap().fill(&params), "<{rest}\"|b/c>");
        assert!(Template::parse("{y}", &pattern).is_err());
    }

    #[test]
    fn other_tools_wildcards_are_explained() {
        for text in ["a/*", "a/#", "+/b", "a/{*r}/b", "a/x{y}", "{a}/{a}", "{}"] {
            assert!(pattern(text).is_err(), "{text}");
        }
    }
}
