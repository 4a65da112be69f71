//! Follows a page of the docs word for word, as its reader would.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    process::{Command, Stdio},
    time::Instant,
};

pub const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
/// Starts a line by which the script asks for what the reader would do by hand.
const BY_HAND: &str = "by hand: ";

pub fn output_of(command: &mut Command) -> String {
    let output = command.stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "{command:?} failed");
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

/// The `sh` blocks of `markdown`. At each `<!-- test: STEP -->` the script asks for that, and waits.
pub fn script_of(markdown: &str) -> String {
    let (mut script, mut lines) = (String::new(), markdown.lines());
    while let Some(line) = lines.next() {
        let step = line
            .strip_prefix("<!-- test: ")
            .and_then(|s| s.strip_suffix(" -->"));
        if let Some(step) = step {
            script += &format!("echo \"{BY_HAND}{step}\"; read -r <&3\n");
        } else if line == "```sh" {
            let block = lines.by_ref().take_while(|line| *line != "```");
            block.for_each(|line| script += &format!("{line}\n"));
        }
    }
    script
}

pub fn page(name: &str) -> String {
    fs::read_to_string(format!("{ROOT}/docs/{name}.md")).unwrap()
}

/// Runs `script` for at most `seconds`, and returns what it printed. `shell` gives the command that
/// runs a line where the reader sits.
pub fn follow(
    shell: impl FnOnce(&str) -> Command,
    script: &str,
    seconds: u32,
    mut by_hand: impl FnMut(&str),
) -> String {
    let script = format!("exec 3<&0 </dev/null 2>&1\nset -o pipefail -x\n{script}");
    let bounded = format!(
        "exec timeout {seconds} bash -ec '{}'",
        script.replace('\'', r"'\''")
    );
    let mut child = shell(&bounded)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (start, mut transcript) = (Instant::now(), String::new());
    for line in BufReader::new(child.stdout.take().unwrap()).lines() {
        let line = line.unwrap();
        println!("{:4} {line}", start.elapsed().as_secs());
        if let Some(step) = line.strip_prefix(BY_HAND) {
            by_hand(step);
            writeln!(child.stdin.as_ref().unwrap()).unwrap();
        }
        transcript += &(line + "\n");
    }
    assert!(child.wait().unwrap().success(), "the last command failed");
    transcript
}
