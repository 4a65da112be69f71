//! Every link in the manual leads somewhere, and so does every path of the repository that a page,
//! a comment or a script names.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};

use crate::root;

/// Folders that builds and fuzzing fill.
const GENERATED: [&str; 3] = ["target", "fuzz/artifacts", "fuzz/corpus"];
/// Where the package puts the README and the manual.
const INSTALLED: &str = "/usr/share/doc/shardkeep/";

/// Every text file, by its path from the top of the repository.
fn texts() -> Vec<(PathBuf, String)> {
    let (mut texts, mut folders) = (Vec::new(), vec![PathBuf::new()]);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(root().join(&folder)).unwrap() {
            let entry = entry.unwrap();
            let path = folder.join(entry.file_name());
            let is_hidden = entry.file_name().as_encoded_bytes().starts_with(b".");
            if is_hidden || GENERATED.iter().any(|generated| path.ends_with(generated)) {
                continue;
            }
            if entry.file_type().unwrap().is_dir() {
                folders.push(path);
            } else if let Ok(text) = fs::read_to_string(entry.path()) {
                texts.push((path, text));
            }
        }
    }
    texts
}

fn pages() -> Vec<(PathBuf, String)> {
    let mut pages = texts();
    pages.retain(|(path, _)| {
        let is_manual = path.starts_with("docs") || path == Path::new("README.md");
        is_manual && path.extension().is_some_and(|kind| kind == "md")
    });
    assert!(pages.len() > 1, "the manual was not found");
    pages
}

/// The lines outside code blocks.
fn prose(markdown: &str) -> impl Iterator<Item = &str> {
    let mut in_code = false;
    markdown.lines().filter(move |line| {
        in_code ^= line.trim_start().starts_with("```");
        !in_code
    })
}

/// The targets of the links and pictures that stay within the repository.
fn links(markdown: &str) -> impl Iterator<Item = &str> {
    prose(markdown)
        .flat_map(|line| line.split("](").skip(1))
        .filter_map(|rest| Some(rest.split_once(')')?.0))
        .filter(|target| !target.contains("://"))
}

/// The anchors that GitHub gives to the headings.
fn anchors(markdown: &str) -> impl Iterator<Item = String> {
    let headings = prose(markdown).filter(|line| line.starts_with('#'));
    headings.map(|heading| {
        let title = heading.trim_start_matches('#').trim().to_lowercase();
        let kept = |c: &char| c.is_alphanumeric() || " -_".contains(*c);
        title.replace(' ', "-").chars().filter(kept).collect()
    })
}

/// The file that `link` on `page` leads to, if that exists and has the link's anchor.
fn destination(page: &Path, link: &str) -> Option<PathBuf> {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let page = root().join(page);
    let file = match file {
        "" => page,
        _ => page.parent()?.join(file),
    };
    let has_anchor = |text: String| anchors(&text).any(|found| found == anchor);
    let is_there = anchor.is_empty() || fs::read_to_string(&file).is_ok_and(has_anchor);
    file.canonicalize().ok().filter(|_| is_there)
}

/// The paths in `text` that begin with one of the repository's top `folders`.
fn paths<'a>(text: &'a str, folders: &'a [String]) -> impl Iterator<Item = &'a str> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && !"/._-".contains(c))
        .map(|word| word.strip_prefix(INSTALLED).unwrap_or(word))
        .map(|word| word.trim_start_matches("../").trim_end_matches('.'))
        .filter(move |word| match word.split_once('/') {
            // Tests and examples also use `docs` as a folder in a vault.
            Some(("docs", page)) => page.ends_with(".md") || page.ends_with(".svg"),
            Some((top, rest)) => !rest.is_empty() && folders.iter().any(|folder| folder == top),
            None => false,
        })
}

#[test]
fn every_link_in_the_manual_leads_to_a_file_and_a_heading() {
    let mut broken = Vec::new();
    for (page, text) in pages() {
        let lost = links(&text).filter(|link| destination(&page, link).is_none());
        broken.extend(lost.map(|link| format!("{}: {link}", page.display())));
    }
    assert!(broken.is_empty(), "broken links: {broken:#?}");
}

#[test]
fn index_lists_every_page() {
    let index = Path::new("docs/README.md");
    let text = fs::read_to_string(root().join(index)).unwrap();
    let listed: BTreeSet<_> = links(&text)
        .filter_map(|link| destination(index, link))
        .collect();
    for (page, _) in pages() {
        let file = root().join(&page).canonicalize().unwrap();
        assert!(
            page.ends_with("README.md") || listed.contains(&file),
            "the index leaves out {}",
            page.display()
        );
    }
}

#[test]
fn every_path_that_is_named_exists() {
    let texts = texts();
    let tops: BTreeSet<_> = texts
        .iter()
        .filter_map(|(path, _)| Some(path.to_str()?.split_once('/')?.0.to_owned()))
        .collect();
    let tops = Vec::from_iter(tops);
    let mut missing = Vec::new();
    for (file, text) in &texts {
        // A path can also start from a folder around the file, as in a manifest or a script.
        let exists = |path| file.ancestors().any(|f| root().join(f).join(path).exists());
        let lost = paths(text, &tops).filter(|path| !GENERATED.contains(path) && !exists(*path));
        missing.extend(lost.map(|path| format!("{}: {path}", file.display())));
    }
    assert!(missing.is_empty(), "no such paths: {missing:#?}");
}

/// A table whose heading is "In `FOLDER/`" names paths below that folder in its first column.
#[test]
fn every_path_in_the_map_of_the_code_exists() {
    let page = fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    let tables: Vec<_> = page.split("\n| In `").skip(1).collect();
    assert!(!tables.is_empty(), "the map was not found");
    for table in tables {
        let (folder, rows) = table.split_once('`').unwrap();
        for row in rows.lines().skip(1).take_while(|row| row.starts_with('|')) {
            let first_cell = row.split('|').nth(1).unwrap();
            for path in first_cell.split('`').skip(1).step_by(2) {
                let is_there = root().join(folder).join(path).exists();
                assert!(is_there, "there is no {folder}{path}");
            }
        }
    }
}

#[test]
fn wrong_file_or_anchor_is_noticed() {
    let leads = |link| destination(Path::new("docs/architecture.md"), link).is_some();
    assert!(leads("#rules") && leads("../README.md#limits") && leads("../LICENSE"));
    assert!(!leads("#no-such-heading") && !leads("../README.md#rules") && !leads("LICENSE"));
}
