//! The script behind `./dev demo`, which is the first thing that a newcomer runs.

use std::{path::Path, process::Command};

use crate::harness::program;

#[test]
fn demo_reads_a_folder_back_with_two_holders_dead() {
    let testnet = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut demo = Command::new(testnet.join("demo.sh"));
    demo.arg(testnet.join("src"))
        .arg(program("shardkeep").with_file_name(""));
    let output = demo.output().unwrap();
    let [shown, errors] =
        [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    assert!(output.status.success(), "{shown}{errors}");
    assert!(shown.contains("refused: unapproved") && shown.contains("The copy is identical"));
}
