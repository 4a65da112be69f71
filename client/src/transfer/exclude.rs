//! Patterns for what a `put` leaves alone, by rsync's rules.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::Path};

use globset::{GlobBuilder, GlobMatcher};
use shardkeep_protocol::text;

use crate::{Error, Result};

#[derive(Clone, Default)]
pub struct Excludes(Vec<Pattern>);

#[derive(Clone)]
struct Pattern {
    glob: GlobMatcher,
    only_folders: bool,
}

impl Excludes {
    /// A leading `/` anchors `pattern` at the top of the transfer; without one, it matches the last
    /// names of a path. A trailing `/` matches only folders. `*` stops at a slash and `**` does not.
    pub fn add(&mut self, pattern: &str) -> Result<()> {
        let body = pattern.strip_suffix("/***").or(pattern.strip_suffix('/'));
        let (only_folders, body) = (body.is_some(), body.unwrap_or(pattern));
        let (start, body) = match body.strip_prefix('/') {
            Some(anchored) => ("", anchored),
            None => ("**/", body.strip_prefix("**/").unwrap_or(body)),
        };
        let glob = GlobBuilder::new(&format!("{start}{}", translate(body)))
            .literal_separator(true)
            .build()
            .map_err(|why| {
                let (pattern, why) = (text::line(pattern), text::line(&why.kind().to_string()));
                Error::invalid(format!("cannot use the pattern `{pattern}`: {why}"))
            })?;
        if !body.is_empty() {
            let glob = glob.compile_matcher();
            self.0.push(Pattern { glob, only_folders });
        }
        Ok(())
    }

    /// Whether the entry at `relative`, below the top of the transfer, is excluded by itself.
    pub(super) fn matches(&self, relative: &[u8], is_folder: bool) -> bool {
        let path = Path::new(OsStr::from_bytes(relative));
        let fits = |p: &Pattern| (is_folder || !p.only_folders) && p.glob.is_match(path);
        self.0.iter().any(fits)
    }
}

/// To globset, braces are special and `**` is so only as a whole name.
fn translate(pattern: &str) -> String {
    let (mut glob, mut chars) = (String::new(), pattern.chars().peekable());
    let mut in_class = false;
    while let Some(char) = chars.next() {
        match char {
            '[' | ']' => {
                in_class = char == '[';
                glob.push(char);
            }
            _ if in_class => glob.push(char),
            '\\' => glob.extend(['\\', chars.next().unwrap_or('\\')]),
            '{' | '}' => glob.extend(['\\', char]),
            '*' if chars.peek() == Some(&'*') => {
                while chars.next_if_eq(&'*').is_some() {}
                glob.push_str("{*,*/**/*}");
            }
            _ => glob.push(char),
        }
    }
    glob
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_in_rsync() {
        let cases: [(&str, &[&str], &[&str]); 11] = [
            ("*.o", &["a.o", "x/y/.o", "d.o/"], &["a.oo", "a.o/b"]),
            ("/foo", &["foo", "foo/"], &["x/foo"]),
            ("foo/", &["foo/", "x/foo/"], &["foo", "xfoo/"]),
            ("foo/bar", &["foo/bar", "x/foo/bar"], &["xfoo/bar"]),
            ("/a/*/b", &["a/x/b"], &["a/b", "a/x/y/b"]),
            ("/a/**/b", &["a/x/b", "a/x/y/z/b"], &["a/b"]),
            ("a**z", &["az", "ab/z", "q/a/b/cz"], &["a/zq"]),
            ("**/log", &["log", "x/log"], &["blog"]),
            ("dir/***", &["dir/", "x/dir/"], &["dir"]),
            ("{a,b}", &["{a,b}"], &["a"]),
            ("[a-c]?\\*", &["bx*"], &["bxy", "dx*"]),
        ];
        for (pattern, excluded, kept) in cases {
            let mut excludes = Excludes::default();
            excludes.add(pattern).unwrap();
            let matches = |path: &&str| {
                excludes.matches(path.trim_end_matches('/').as_bytes(), path.ends_with('/'))
            };
            assert!(excluded.iter().all(matches), "{pattern} {excluded:?}");
            assert!(!kept.iter().any(matches), "{pattern} {kept:?}");
        }
        let error = Excludes::default().add("[z-a]").unwrap_err().to_string();
        assert!(error.contains("[z-a]"), "{error}");
    }
}
