//! The parts of each crate point one way, so that each can be read after those below it.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// A module or an item, by its path from the crate's root.
type Name = Vec<String>;

/// Holds nothing but the paths of the first release, and so points everywhere.
const RELEASED: &str = "released";

#[derive(Default)]
struct Module {
    is_folder: bool,
    /// Every path that it spells out, as written.
    paths: Vec<Name>,
    /// What its `use` lines bring in, by the name that they give it.
    imports: BTreeMap<String, Name>,
    /// The types that it adds methods to.
    extends: Vec<String>,
}

#[derive(Default)]
struct Crate(BTreeMap<Name, Module>);

fn is_word(token: Option<&TokenTree>, word: &str) -> bool {
    token.is_some_and(|token| token.to_string() == word)
}

fn is_separator(tokens: &[TokenTree]) -> bool {
    matches!(tokens, [TokenTree::Punct(a), TokenTree::Punct(b), ..] if [a, b].map(|p| p.as_char()) == [':'; 2])
}

/// Reads the path or tree of paths at the start of `tokens`, each with the name that it binds.
/// Returns the number of tokens read.
fn read_tree(tokens: &[TokenTree], mut path: Name, found: &mut Vec<(Name, String)>) -> usize {
    let mut at = 0;
    loop {
        match tokens.get(at) {
            Some(TokenTree::Ident(word)) if word == "self" && !path.is_empty() => {}
            Some(TokenTree::Ident(word)) => path.push(word.to_string()),
            Some(TokenTree::Group(group)) if group.delimiter() == Delimiter::Brace => {
                let inner = Vec::from_iter(group.stream());
                let branches =
                    inner.split(|t| matches!(t, TokenTree::Punct(p) if p.as_char() == ','));
                for branch in branches.filter(|branch| !branch.is_empty()) {
                    read_tree(branch, path.clone(), found);
                }
                return at + 1;
            }
            _ => break,
        }
        at += 1;
        if !is_separator(&tokens[at..]) {
            break;
        }
        at += 2;
    }
    let alias = tokens.get(at + 1).filter(|_| is_word(tokens.get(at), "as"));
    let name = alias.map(ToString::to_string).or(path.last().cloned());
    found.push((path, name.unwrap_or_default()));
    at.max(1)
}

impl Module {
    fn read(&mut self, stream: TokenStream) {
        let (tokens, mut at) = (Vec::from_iter(stream), 0);
        while let Some(token) = tokens.get(at) {
            let mut found = Vec::new();
            at += match token {
                TokenTree::Ident(word) if word == "mod" && is_word(tokens.get(at + 1), "tests") => {
                    3
                }
                TokenTree::Ident(word) if word == "use" => {
                    let length = read_tree(&tokens[at + 1..], vec![], &mut found);
                    (self.imports).extend(
                        found
                            .iter()
                            .map(|(path, name)| (name.clone(), path.clone())),
                    );
                    1 + length
                }
                TokenTree::Ident(word) if word == "impl" => {
                    self.extends.extend(extended_type(&tokens[at + 1..]));
                    1
                }
                TokenTree::Ident(_) if is_separator(&tokens[at + 1..]) => {
                    read_tree(&tokens[at..], vec![], &mut found)
                }
                TokenTree::Group(group) => {
                    self.read(group.stream());
                    1
                }
                _ => 1,
            };
            self.paths.extend(found.into_iter().map(|(path, _)| path));
        }
    }
}

/// The type in `impl<..> Type<..> {`, unless that implements a trait, or is like `Signed<Record>` and
/// so belongs with its argument.
fn extended_type(tokens: &[TokenTree]) -> Option<String> {
    if is_word(tokens.get(1), "<") && !is_word(tokens.get(2), "'") {
        return None;
    }
    let (mut depth, mut words) = (0, Vec::new());
    for token in tokens {
        match token {
            TokenTree::Punct(p) if p.as_char() == '<' => depth += 1,
            TokenTree::Punct(p) if p.as_char() == '>' => depth -= 1,
            TokenTree::Ident(word) if depth == 0 => words.push(word.to_string()),
            TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => {
                return words.pop().filter(|_| words.is_empty());
            }
            _ => {}
        }
    }
    None
}

impl Crate {
    fn read(&mut self, folder: &Path, name: Name) {
        self.0.entry(name.clone()).or_default().is_folder = true;
        for entry in fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            let stem = path.file_stem().unwrap().to_str().unwrap();
            let child = match stem {
                "tests" | RELEASED => continue,
                "lib" | "mod" => name.clone(),
                _ => [&name[..], &[stem.into()]].concat(),
            };
            if path.is_dir() {
                self.read(&path, child);
            } else if path.extension().is_some_and(|kind| kind == "rs") {
                let source = fs::read_to_string(&path).unwrap();
                self.0
                    .entry(child)
                    .or_default()
                    .read(source.parse().unwrap());
            }
        }
    }

    /// The module that defines what `path` names in `from`, through any re-exports.
    fn resolve(&self, from: &Name, path: &[String], hops: usize) -> Option<Name> {
        let mut at = from.clone();
        for (index, word) in path.iter().enumerate() {
            let child = [&at[..], std::slice::from_ref(word)].concat();
            match (word.as_str(), self.0.get(&at)?.imports.get(word)) {
                ("crate", _) => at.clear(),
                ("super", _) => drop(at.pop()),
                ("self", _) => {}
                _ if self.0.contains_key(&child) => at = child,
                (_, Some(import)) if hops > 0 && import.first() != Some(word) => {
                    return self.resolve(&at, &[import, &path[index + 1..]].concat(), hops - 1);
                }
                // Another crate's, or its own.
                _ => return (index > 0).then_some(at),
            }
        }
        Some(at)
    }

    fn faults(&self) -> Vec<String> {
        const HOPS: usize = 8;
        let mut faults = Vec::new();
        // Between the children of one module, each with a place that shows it.
        let mut uses = BTreeMap::<Name, BTreeMap<Name, String>>::new();
        for (name, module) in &self.0 {
            for path in &module.paths {
                let Some(target) = self.resolve(name, path, HOPS) else {
                    continue;
                };
                if let Some(fork) = name.iter().zip(&target).position(|(a, b)| a != b) {
                    let example = format!("{} uses {}", name.join("/"), path.join("::"));
                    let from = uses.entry(name[..=fork].to_vec()).or_default();
                    from.entry(target[..=fork].to_vec()).or_insert(example);
                }
            }
            for extended in &module.extends {
                let home = self.resolve(name, std::slice::from_ref(extended), HOPS);
                if home.is_some_and(|home| home.first() != name.first()) {
                    faults.push(format!("{} adds methods to {extended}", name.join("/")));
                }
            }
        }
        let reaches = |from: &Name, to: &Name| {
            let (mut seen, mut waiting) = (BTreeSet::new(), vec![from]);
            while let Some(next) = waiting.pop() {
                let used = uses.get(next).into_iter().flat_map(BTreeMap::keys);
                waiting.extend(used.filter(|used| seen.insert(*used)));
            }
            seen.contains(to)
        };
        // The files within a folder may know each other.
        let is_part = |name: &Name| name.len() == 1 || self.0[name].is_folder;
        for (from, used) in uses.iter().filter(|(from, _)| is_part(from)) {
            let is_tied = |to: &Name| reaches(from, to) && reaches(to, from);
            if uses
                .keys()
                .any(|to| to != from && is_part(to) && is_tied(to))
            {
                let back = used.iter().filter(|(to, _)| reaches(to, from));
                faults
                    .extend(back.map(|(_, example)| format!("{example}, which leads back to it")));
            }
        }
        faults
    }
}

fn faults_in(source: &Path) -> Vec<String> {
    let mut whole = Crate::default();
    whole.read(source, vec![]);
    whole.faults()
}

/// The `src` folders of the crates at and below `folder`.
fn sources(folder: &Path) -> Vec<PathBuf> {
    let inner = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let crates = inner.filter(|path| path.join("Cargo.toml").exists() && path.join("src").exists());
    let within = |path: PathBuf| [vec![path.join("src")], sources(&path)].concat();
    crates.flat_map(within).collect()
}

#[test]
fn no_two_parts_of_a_crate_depend_on_each_other() {
    let (root, mut faults) = (crate::root(), Vec::new());
    let sources = sources(&root);
    assert!(sources.len() >= 6, "{sources:?}");
    for source in sources {
        let place = source.strip_prefix(&root).unwrap().display();
        faults.extend(
            faults_in(&source)
                .iter()
                .map(|fault| format!("{place}/{fault}")),
        );
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn check_sees_through_re_exports_and_finds_added_methods() {
    let source = tempfile::tempdir().unwrap();
    let faults_with = |low: &str| {
        for (name, text) in [
            (
                "lib.rs",
                "mod high; mod low; pub use self::{high::Vault as Front};",
            ),
            (
                "high.rs",
                "use crate::{low::{self, Log}}; pub struct Vault(Log);",
            ),
            ("low.rs", low),
        ] {
            fs::write(source.path().join(name), text).unwrap();
        }
        faults_in(source.path())
    };
    assert_eq!(
        faults_with("pub struct Log; impl Log {} // crate::Front"),
        [""; 0]
    );
    assert_eq!(faults_with("fn f(_: &crate::Front) {}").len(), 2);
    let extending = faults_with("use super::Front; impl<T: Ord> Front<T> {}");
    assert_eq!(extending[0], "low adds methods to Front");
}
