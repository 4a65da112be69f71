//! The configuration as people see it: the commented sample, and edits that keep the comments.

use toml::{Table, Value};

/// Every key, with its default and what it is for.
pub const SAMPLE: &str = include_str!("../../node.toml");

/// `line` without the `#` that switches a key or a section off. A real comment has a space there.
fn switched_on(line: &str) -> &str {
    let line = line.trim();
    let rest = line.strip_prefix('#');
    rest.filter(|rest| !rest.is_empty() && !rest.starts_with(' '))
        .unwrap_or(line)
}

/// `text` with `key` of `section` set, where that key stood or was shown. The top is the section "".
/// `None` if the file is laid out so that this would change anything else.
pub fn set(text: &str, section: &str, key: &str, value: Value) -> Option<String> {
    let mut lines: Vec<_> = text.lines().map(String::from).collect();
    let header = format!("[{section}]");
    let start = match lines.iter().position(|line| switched_on(line) == header) {
        _ if section.is_empty() => 0,
        Some(at) => {
            lines[at] = header;
            at + 1
        }
        None => {
            lines.extend([String::new(), header]);
            lines.len()
        }
    };
    let body = (start..lines.len()).take_while(|at| !switched_on(&lines[*at]).starts_with('['));
    let names_key = |at: &usize| {
        let assignment = switched_on(&lines[*at]).split_once('=');
        assignment.is_some_and(|(name, _)| name.trim() == key)
    };
    let place = body
        .filter(names_key)
        .min_by_key(|at| lines[*at].trim().starts_with('#'));
    let line = format!("{key} = {value}");
    match place {
        Some(at) => lines[at] = line,
        None => lines.insert(start, line),
    }
    let edited = lines.join("\n") + "\n";

    let mut meant: Table = toml::from_str(text).ok()?;
    let table = match section {
        "" => &mut meant,
        name => meant
            .entry(name)
            .or_insert(Table::new().into())
            .as_table_mut()?,
    };
    table.insert(key.into(), value);
    (toml::from_str::<Table>(&edited).ok()? == meant).then_some(edited)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::config::Config;

    fn all_switched_on() -> Table {
        let lines: Vec<_> = SAMPLE.lines().map(switched_on).collect();
        toml::from_str(&lines.join("\n")).unwrap()
    }

    /// The keys that `section` takes, which the parser lists when it meets an unknown one.
    fn known_keys(section: &str) -> BTreeSet<String> {
        let text = match section {
            "" => "unheard_of = 1".into(),
            name => format!("[{name}]\nunheard_of = 1"),
        };
        let error = toml::from_str::<Config>(&text).unwrap_err();
        let (_, listed) = error.message().split_once("expected").unwrap();
        let quoted = listed.split('`').skip(1).step_by(2);
        quoted.map(String::from).collect()
    }

    #[test]
    fn sample_shows_every_key() {
        let sample = all_switched_on();
        let sections = sample
            .iter()
            .filter_map(|(name, value)| Some((name.as_str(), value.as_table()?)));
        for (name, table) in sections.chain([("", &sample)]) {
            let shown: BTreeSet<_> = table.keys().cloned().collect();
            assert_eq!(shown, known_keys(name), "[{name}] in node/node.toml");
        }
    }

    #[test]
    fn sample_shows_the_true_defaults() {
        let understood = |table: Table| Table::try_from(table.try_into::<Config>().unwrap());
        let least = "network = 'network.toml'\ndata_dir = '/var/lib/shardkeep'\nttp.keys = 'ttp'";
        let mut defaults = understood(toml::from_str(least).unwrap()).unwrap();
        let shown = understood(all_switched_on()).unwrap();
        for (name, default) in &defaults {
            match default.as_table() {
                Some(section) => section
                    .iter()
                    .for_each(|(key, value)| assert_eq!(&shown[name][key], value, "{key}")),
                None => assert_eq!(&shown[name], default, "{name}"),
            }
        }
        defaults.remove("ttp");
        assert_eq!(understood(toml::from_str(SAMPLE).unwrap()), Ok(defaults));
    }

    #[test]
    fn setting_a_key_changes_only_its_line_and_its_header() {
        let edited = set(SAMPLE, "ttp", "keys", "a \"b\"".into()).unwrap();
        let pairs = edited.lines().zip(SAMPLE.lines());
        assert_eq!(pairs.filter(|(new, old)| new != old).count(), 2);
        let config: Config = toml::from_str(&edited).unwrap();
        assert_eq!(config.ttp.unwrap().keys.to_str(), Some("a \"b\""));

        let edited = set("a = 1", "log", "level", "warn".into()).unwrap();
        assert_eq!(edited, "a = 1\n\n[log]\nlevel = \"warn\"\n");
    }

    #[test]
    fn layout_that_an_edit_would_damage_is_left_alone() {
        let none = || Value::Array(vec![]);
        assert_eq!(
            set("[ttp]\npinned = [\n'a',\n]", "ttp", "pinned", none()),
            None
        );
        assert_eq!(set("ttp.keys = 'k'", "ttp", "pinned", none()), None);
    }
}
