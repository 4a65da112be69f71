use super::*;

const SAMPLE: &str = include_str!("../../settings.toml");

fn network() -> String {
    format!("version = 1\nroot = \"{}\"\nmdns = true\n", "ab".repeat(32))
}

fn load_files(files: &[(&str, &[u8])]) -> Result<Settings, String> {
    let [from, to] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    for (name, bytes) in files {
        fs::write(from.path().join(name), bytes).unwrap();
    }
    Settings::load(from.path(), to.path()).map_err(|error| format!("{error:#}"))
}

fn load_as(name: &str, bytes: &[u8]) -> Result<Settings, String> {
    load_files(&[(name, bytes), (NETWORK, network().as_bytes())])
}

fn load(text: &str) -> Result<Settings, String> {
    load_as(SETTINGS, text.as_bytes())
}

#[test]
fn sample_sets_nothing_and_each_of_its_examples_works() {
    assert_eq!(load(SAMPLE), Ok(Settings::default()));
    let all = SAMPLE.replace("\n# ", "\n## ").replace("\n#", "\n");
    let all = format!("{:?}", load(&all).unwrap());
    assert!(!all.contains("None") && !all.contains("[]"), "{all}");
}

#[test]
fn file_means_the_same_however_an_editor_saved_it() {
    let text = "address = \"192.0.2.10/24\"\ninterface = '52:54:00:ab:cd:ef'\n";
    let plain = load(text);
    assert!(plain.as_ref().unwrap().address.is_some());
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let wide: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(load(&windows), plain);
    assert_eq!(load_as("Settings.TOML.txt", &wide), plain);
    let curly = "address\u{a0}= “192.0.2.10/24”\rinterface = ‘52-54-00-AB-CD-EF’";
    assert_eq!(load(curly), plain);
}

#[test]
fn mistake_is_explained_with_its_line() {
    for (text, expected) in [
        ("\nadress = 'x'", "settings.toml: line 2: unknown field"),
        ("address = '192.0.2.1'", "line 1, `address`: give"),
        ("address = '192.0.2.1/33'", "prefix length"),
        ("\n\ndns = ['one']", "line 3, `dns`"),
        ("disk = sda", "line 1"),
        ("gateway = '192.0.2.1'", "needs `address`"),
        (
            "address = '2001:db8::2/64'\ngateway = '192.0.2.1'",
            "same IP",
        ),
        ("capacity = '1,5 TB'", "line 1, `capacity`: give a size"),
        ("capacity = 4", "with a unit"),
        ("trial_time = '0s'", "from 10 s"),
        ("trial_time = '9999999999years'", "to 24 h"),
        ("{\\rtf1\\ansi", "plain text"),
    ] {
        let error = load(text).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn missing_doubled_or_damaged_file_is_explained() {
    let error = |files: &[(&str, &[u8])]| load_files(files).unwrap_err();
    assert!(error(&[]).contains("network.toml is missing"));
    assert!(error(&[(NETWORK, b"root = 1")]).starts_with("network.toml: line 1"));
    assert!(error(&[(SETTINGS, b""), ("settings.toml.txt", b"")]).contains("delete one"));
    assert!(error(&[(SETTINGS, b"# caf\xe9")]).contains("save it as UTF-8"));
    let certificate = load_as(EK_CERTIFICATE, b"nonsense").unwrap_err();
    assert!(certificate.starts_with("ek.pem: "));
}

#[test]
fn settings_cannot_reach_the_tpm_or_smuggle_a_word_to_another_program() {
    for text in [
        "[tpm]\ntcti = 'swtpm:host=192.0.2.1'",
        "[ttp]\nkeys = '/data'",
        "time_servers = [\"a\\ninclude /data/x\"]",
        "time_servers = ['a port 1']",
        "interface = \"eth0\\nscript /data/x\"",
        "interface = '--help'",
        "discard_store = '--config=/data/x'",
    ] {
        assert!(load(text).is_err(), "{text}");
    }
}
