//! The tutorial, followed word for word: its commands work, and print what it shows.

#[path = "../hosts/guide/reader.rs"]
#[allow(dead_code, reason = "the install guides use the rest")]
mod reader;

use std::{env, process::Command};

use tempfile::TempDir;

use self::reader::{follow, page, script_of};
use crate::harness::program;

/// In seconds. Generous, because it only bounds a failure.
const DEADLINE: u32 = 400;

/// The reader's folder. Dropping it stops the testnet, however far the tutorial got.
struct Folder(TempDir);

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = Command::new(program("shardkeep-testnet"))
            .args(["down", "--dir"])
            .arg(self.0.path().join("net"))
            .output();
    }
}

/// The lines of the `text` blocks, which show output. A line `...` stands for lines left out.
fn shown_in(markdown: &str) -> impl Iterator<Item = &str> {
    let blocks = markdown.split("```text\n").skip(1);
    blocks
        .flat_map(|block| block.lines().take_while(|line| *line != "```"))
        .filter(|line| !["", "..."].contains(line))
}

/// The words of `line`, without what differs from run to run.
fn lasting_words(line: &str) -> Vec<&str> {
    let is_id = |word: &str| word.len() >= 8 && word.bytes().all(|b| b.is_ascii_hexdigit());
    let is_time = |word: &str| word.contains(':') && word.ends_with('Z');
    let is_slot = |word: &str| word.len() == 3 && word.starts_with("0.");
    let words = line.split_whitespace();
    match words.clone().next() {
        // These depend on the machine's disk and on the release.
        Some(heading @ ("Space" | "Versions")) => vec![heading],
        _ => words
            .filter(|word| !is_id(word) && !is_time(word) && !is_slot(word))
            .filter(|word| !word.starts_with("sk1") && !word.starts_with("/ip4/"))
            .collect(),
    }
}

#[test]
fn tutorial_works_word_for_word_and_prints_what_it_shows() {
    let tutorial = page("tutorial");
    let folder = Folder(tempfile::tempdir().unwrap());
    let programs = program("shardkeep").with_file_name("");
    let path = format!("{}:{}", programs.display(), env::var("PATH").unwrap());
    let shell = |line: &str| {
        let mut shell = Command::new("bash");
        shell.args(["-c", line]).current_dir(folder.0.path());
        shell.env("PATH", path);
        shell
    };
    let transcript = follow(shell, &script_of(&tutorial), DEADLINE, |step| {
        panic!("the tutorial needs nothing done by hand, but asks to {step}")
    });

    let mut printed = transcript.lines().map(lasting_words);
    let mut checked = 0;
    for line in shown_in(&tutorial) {
        let shown = lasting_words(line);
        assert!(
            printed.any(|words| words == shown),
            "the tutorial shows this, but it was not printed at that point: {line}"
        );
        checked += 1;
    }
    assert!(checked > 0, "the tutorial shows no output");
}
