//! What is worked out from an image's file, against what a TPM holds once it has booted.

use std::fs;

use shardkeep_protocol::attest::{
    Bank, Binds, Measurements, Profile, challenge,
    image::{BootPath, Image, ImageError, MAX_IMAGE},
};
use shardkeep_protocol::time::Timestamp;
use shardkeep_testnet::{firmware::Setup, uki::Uki};

use crate::rig::{BINDING, Rig, position};

/// Boots `setup`, and returns what the machine's refusal as a stranger carries.
async fn shown(rig: &mut Rig, setup: &Setup) -> Measurements {
    setup.apply(&rig.swtpm).unwrap();
    rig.reboot();
    let (identity, now) = (rig.identity().await, Timestamp::now());
    let (pending, challenge) = challenge(&identity, &rig.trust, &[], BINDING, true, now).unwrap();
    let evidence = rig.tpm.answer(&challenge, BINDING).await.unwrap();
    let refusal = pending.verify(&evidence, &[]).unwrap_err();
    refusal.measurements().unwrap().clone()
}

#[tokio::test]
async fn measurements_of_every_boot_path_follow_from_the_file() {
    let mut rig = Rig::new();
    for (path, stub) in BootPath::ALL.into_iter().zip([252, 253, 254, 257]) {
        let mut uki = Uki::new("1");
        (uki.stub, uki.is_signed) = (stub, !path.measures_kernel);
        let (file, mut setup) = (uki.bytes(), Setup::booting(&uki));
        (setup.announces, setup.secure_boot) = (path.announces, uki.is_signed);
        let (image, shown) = (Image::parse(&file).unwrap(), shown(&mut rig, &setup).await);
        assert_eq!((image.version(), image.is_signed()), ("1", uki.is_signed));
        assert_eq!(image.path_of(&shown), Some(path));
        let log = fs::read(rig.swtpm.event_log()).unwrap();
        assert_eq!(BootPath::of_log(&log), Some(path));

        let profile = image.profile("p", &shown, path).unwrap();
        assert!(shown.differences(&profile).is_empty());
        assert!(image.is_in(profile.bank(), profile.pcrs()));
        assert_eq!(Binds::of(profile.pcrs(), false), Binds::Daemon);
        let other = Uki::new("2").bytes();
        let other = Image::parse(&other).unwrap();
        assert!(!other.is_in(profile.bank(), profile.pcrs()));

        // What the first release's `approve` makes of any machine that is near an image's profile.
        let copied = [0, 1, 2, 3, 4, 5, 6, 7, 11, 12, 13, 15];
        let copied = Profile::from_measurements("p", &shown, &copied).unwrap();
        assert!(!image.is_in(copied.bank(), copied.pcrs()));
        assert_eq!(Binds::of(copied.pcrs(), false), Binds::BootChain);
    }
}

#[tokio::test]
async fn boot_with_anything_added_is_not_a_boot_of_the_image() {
    let (mut rig, uki) = (Rig::new(), Uki::new("1"));
    let file = uki.bytes();
    let image = Image::parse(&file).unwrap();
    for pcr in [4, 11, 12, 13, 15] {
        let mut setup = Setup::booting(&uki);
        setup.extras.push((pcr, "more".into()));
        assert_eq!(image.path_of(&shown(&mut rig, &setup).await), None, "{pcr}");
        let log = fs::read(rig.swtpm.event_log()).unwrap();
        assert_eq!(BootPath::of_log(&log).is_none(), pcr == 4);
    }
}

#[test]
fn file_that_is_no_image_is_refused_with_the_cause() {
    let error = |file: &[u8]| Image::parse(file).unwrap_err();
    let mut uki = Uki::new("1");
    uki.is_signed = true;
    let file = uki.bytes();
    for length in 2..file.len() {
        assert_eq!(error(&file[..length]), ImageError::Truncated, "{length}");
    }
    assert_eq!(error(b"[network]"), ImageError::NotEfi);
    assert_eq!(error(&vec![0; MAX_IMAGE + 1]), ImageError::TooLarge);
    assert_eq!(
        error(&[&[0; 512], &b"EFI PART"[..]].concat()),
        ImageError::Disk
    );
    let longer = error(&[&file, &b"more"[..]].concat());
    assert!(matches!(longer, ImageError::Damaged(_)));

    let renamed = |from: &[u8; 8], to: &[u8; 8]| {
        let (mut file, at) = (file.clone(), position(&file, from).unwrap());
        file[at..at + 8].copy_from_slice(to);
        error(&file)
    };
    let missing = renamed(b".cmdline", b".other\0\0");
    assert_eq!(missing, ImageError::Missing(".cmdline"));
    let chosen = renamed(b".sbat\0\0\0", b".profile");
    assert_eq!(chosen, ImageError::Unpredictable(".profile"));
    let twice = renamed(b".sbat\0\0\0", b".cmdline");
    assert!(matches!(twice, ImageError::Damaged(_)));

    uki.version = "1\x1b[2J".into();
    assert!(matches!(error(&uki.bytes()), ImageError::Damaged(_)));
    uki.system = "debian".into();
    assert_eq!(error(&uki.bytes()), ImageError::Foreign("debian".into()));
}

#[test]
fn changed_byte_changes_the_image_unless_signing_changes_it_too() {
    let file = Uki::new("1").bytes();
    let digest = |file: &[u8]| Some(Image::parse(file).ok()?.digest(Bank::Sha256).to_vec());
    let original = digest(&file);
    let unnoticed = (0..file.len()).filter(|&at| {
        let mut changed = file.clone();
        changed[at] ^= 0x80;
        digest(&changed) == original
    });
    // The checksum, and the address of a signature that has no length.
    assert_eq!(
        Vec::from_iter(unnoticed),
        [152, 153, 154, 155, 232, 233, 234, 235]
    );
}
