//! What a kernel measures after the boot, in the forms that kernels write it.

use std::fs;

use shardkeep_protocol::attest::{
    AllowList, ApprovalKey, Bank, ImaFault, Inventory, MAX_ALLOW_LIST, MAX_IMA_LOG, PcrValue,
    Profile, ProfileError, Refusal,
};
use shardkeep_protocol::codec;
use shardkeep_testnet::kernel::{Entry, Kernel, Template};

use crate::rig::{Rig, position};
use crate::wiretap::{CC_QUOTE, Wiretap};

impl Rig {
    /// Boots `kernel`, with a profile that allows what it starts, and `more`.
    fn boot_kernel(&mut self, kernel: &Kernel, more: &[Entry]) {
        self.firmware.kernel = Some(*kernel);
        self.reboot();
        let started = kernel.start_up(self.firmware.release);
        let digests = started.iter().chain(more).flat_map(|entry| &entry.digest);
        let list = AllowList::new(digests.map(|digest| (kernel.hash, &digest[..])), false);
        self.profiles[0].ima = Some(list.unwrap());
    }

    fn load(&self, entries: &[Entry]) {
        self.firmware.load(&self.swtpm, entries).unwrap();
    }

    async fn fault(&self) -> ImaFault {
        fault(self.attest().await.unwrap_err())
    }
}

fn fault(refusal: Refusal) -> ImaFault {
    assert!(refusal.proves_tpm());
    match refusal {
        Refusal::Ima { fault, .. } => fault,
        other => panic!("{other}"),
    }
}

#[tokio::test]
async fn listed_files_are_admitted_in_every_template_and_others_are_named() {
    let (mut rig, kernel) = (Rig::new(), Kernel::default());
    let listed =
        [Template::Ng, Template::NgV2, Template::Sig, Template::Buf].map(|template| Entry {
            template,
            ..kernel.file("/listed", &format!("{template:?}"))
        });
    rig.boot_kernel(&kernel, &listed);
    rig.load(&listed);
    let elsewhere = Entry {
        pcr: 11,
        ..kernel.file("/for another PCR", "unlisted")
    };
    rig.load(&[elsewhere, kernel.aggregate(&rig.swtpm).unwrap()]);
    rig.attest().await.unwrap();

    // Neither a listed name nor the aggregate's gets another content in.
    let names = [&b"/listed"[..], b"boot_aggregate", b"/\x1b[2J\xff"];
    rig.load(&names.map(|name| kernel.file(name, "unlisted")));
    let fault = rig.fault().await.to_string();
    assert!(
        fault.ends_with(r"list: /listed, boot_aggregate, /\u{1b}[2J\xff"),
        "{fault}"
    );
    rig.load(&vec![kernel.file("/more", "unlisted"); 9]);
    assert!(rig.fault().await.to_string().ends_with("/more and 7 more"));

    let lax = rig.firmware.profile().unwrap();
    rig.profiles.push(lax);
    rig.profiles[1].name = "lax".into();
    assert_eq!(rig.attest().await.unwrap().matched, ["lax".into()].into());
}

#[tokio::test]
async fn file_cannot_be_hidden_by_editing_the_log() {
    let (mut rig, kernel) = (Rig::new(), Kernel::default());
    let (good, bad) = (kernel.file("/a", "good"), kernel.file("/a", "bad"));
    rig.boot_kernel(&kernel, std::slice::from_ref(&good));
    rig.profiles[0].ima.as_mut().unwrap().violations = true;
    let before = fs::read(rig.swtpm.ima_log()).unwrap();
    rig.load(std::slice::from_ref(&bad));

    let logged = kernel.log_entry(&bad);
    let edited = |at: usize, bytes: &[u8]| {
        let mut entry = logged.clone();
        entry[at..][..bytes.len()].copy_from_slice(bytes);
        entry
    };
    let digest = position(&logged, bad.digest.as_ref().unwrap()).unwrap();
    for (how, instead) in [
        ("dropped", vec![]),
        ("replaced", kernel.log_entry(&good)),
        (
            "given a listed digest",
            edited(digest, good.digest.as_ref().unwrap()),
        ),
        ("moved to another PCR", edited(0, &[11])),
        ("marked as a violation", edited(4, &[0; 20])),
    ] {
        let log = [&before[..], &instead].concat();
        let refusal = rig
            .refused_after(|_, evidence| evidence.ima_log = log)
            .await;
        assert_eq!(fault(refusal), ImaFault::Mismatch, "{how}");
    }
    let cut = rig.refused_after(|_, evidence| evidence.ima_log.truncate(before.len() + 9));
    assert!(
        matches!(fault(cut.await), ImaFault::Malformed { offset, .. } if offset == before.len())
    );
    fs::remove_file(rig.swtpm.ima_log()).unwrap();
    assert_eq!(rig.fault().await, ImaFault::NoLog);
    rig.firmware.kernel = None;
    rig.reboot();
    assert_eq!(rig.fault().await, ImaFault::NothingMeasured);
}

#[tokio::test]
async fn kernel_that_keeps_measuring_neither_spoils_a_quote_nor_locks_the_key() {
    let (mut rig, kernel) = (Rig::new(), Kernel::default());
    let listed = kernel.file("/listed", "listed");
    rig.boot_kernel(&kernel, std::slice::from_ref(&listed));
    let approver = ApprovalKey::from_seed(&[1; 32]);
    let (public, approval) = (approver.public(), approver.approve(&rig.profiles[0]));
    let sealed = rig.tpm.seal(&public, &[7; 32]).await.unwrap();

    let (firmware, swtpm, mut moves) = (rig.firmware.clone(), rig.swtpm.clone(), 0..2);
    let _tap = Wiretap::install(&mut rig, move |command| {
        if command == CC_QUOTE && moves.next().is_some() {
            firmware
                .load(&swtpm, std::slice::from_ref(&listed))
                .unwrap();
        }
    });
    let (pending, _, mut evidence) = rig.round().await;
    let later = kernel.log_entry(&kernel.file("/after the quote", "unlisted"));
    evidence.ima_log.extend([&later[..], &later[..30]].concat());
    pending.verify(&evidence, &rig.profiles).unwrap();
    let opened = rig.tpm.unseal(&sealed, &public, &approval).await;
    assert_eq!(*opened.unwrap(), [7; 32]);

    let pcrs = [0, 10].map(|pcr| (pcr, PcrValue(vec![1; 32])));
    assert_eq!(
        Profile::new("p", Bank::Sha256, pcrs.into()),
        Err(ProfileError::Moving)
    );
}

#[tokio::test]
async fn log_must_open_with_the_aggregate_of_the_quoted_boot() {
    let mut rig = Rig::new();
    // Both forms pass, but only the newer one binds PCR 9.
    for (aggregated, outcome) in [(8, None), (10, Some(ImaFault::OtherBoot))] {
        let kernel = Kernel {
            aggregated,
            ..Kernel::default()
        };
        rig.boot_kernel(&kernel, &[]);
        rig.attest().await.unwrap();
        rig.firmware
            .measure(&rig.swtpm, 9, "another initrd")
            .unwrap();
        assert_eq!(rig.attest().await.err().map(fault), outcome);
    }
    // What a program extends after the boot is not in the firmware's log, and does no harm.
    rig.boot_kernel(&Kernel::default(), &[]);
    let log = fs::read(rig.swtpm.event_log()).unwrap();
    rig.firmware.measure(&rig.swtpm, 9, "systemd").unwrap();
    fs::write(rig.swtpm.event_log(), log).unwrap();
    rig.attest().await.unwrap();

    let (kernel, banks) = (Kernel::default(), [Bank::Sha256]);
    rig.firmware.kernel = None;
    rig.reboot();
    let entries = kernel.start_up(rig.firmware.release);
    kernel.measure(&rig.swtpm, &banks, &entries).unwrap();
    assert_eq!(rig.fault().await, ImaFault::OtherBoot);

    rig.reboot();
    let alone = [kernel.aggregate(&rig.swtpm).unwrap()];
    kernel.measure(&rig.swtpm, &banks, &alone).unwrap();
    assert_eq!(rig.fault().await, ImaFault::NothingMeasured);
}

#[tokio::test]
async fn violations_and_sha1_each_need_their_opt_in_in_any_bank() {
    let banks = [Bank::Sha384, Bank::Sha256, Bank::Sha1];
    let mut rig = Rig::with_banks(&banks, &banks);
    let (modern, sha1) = (Kernel::default(), Bank::Sha1);
    let padding = Kernel {
        pads: true,
        aggregated: 8,
        ..modern
    };
    let by_sha1 = Kernel {
        hash: sha1,
        aggregated: 8,
        ..modern
    };
    let original = Kernel {
        template: Template::Ima,
        pads: true,
        ..by_sha1
    };
    for (kernel, needs_sha1) in [
        (modern, false),
        (padding, true),
        (by_sha1, true),
        (original, true),
    ] {
        rig.boot_kernel(&kernel, &[]);
        rig.trust.allow_sha1 = false;
        let outcome = rig.attest().await.err().map(fault);
        assert_eq!(outcome, needs_sha1.then_some(ImaFault::Sha1), "{kernel:?}");

        rig.trust.allow_sha1 = needs_sha1;
        let unread = Some(vec![0; kernel.hash.size()]);
        rig.load(&[None, unread].map(|digest| Entry {
            digest,
            ..kernel.file("/var/log/busy", "")
        }));
        assert!(
            matches!(rig.fault().await, ImaFault::Violations(names) if names.first == ["/var/log/busy"; 2]),
            "{kernel:?}"
        );
        rig.profiles[0].ima.as_mut().unwrap().violations = true;
        assert_eq!(rig.attest().await.unwrap().profile.bank(), Bank::Sha384);
    }
}

#[tokio::test]
async fn log_is_admitted_up_to_its_limit_and_asked_for_only_when_needed() {
    let (mut rig, kernel) = (Rig::new(), Kernel::default());
    assert!(!rig.round().await.1.wants_ima());
    let long = kernel.file([b'x'; 4000], "listed");
    rig.boot_kernel(&kernel, std::slice::from_ref(&long));
    let room = MAX_IMA_LOG - fs::read(rig.swtpm.ima_log()).unwrap().len();
    let count = room / kernel.log_entry(&long).len();
    rig.load(&vec![long.clone(); count]);
    let (pending, _, evidence) = rig.round().await;
    pending.verify(&evidence, &rig.profiles).unwrap();
    let inventory = Inventory::of(&evidence.ima_log, &evidence.pcrs, Bank::Sha256, false);
    assert_eq!(inventory.unwrap().files.len(), count + 2);
    rig.load(&[long]);
    assert_eq!(rig.fault().await, ImaFault::TooLarge);
}

#[test]
fn allow_list_is_bounded_and_cannot_be_loaded_out_of_order() {
    let digests: Vec<_> = (0..=MAX_ALLOW_LIST / 32)
        .map(|number| Bank::Sha256.hash(&[&number.to_le_bytes()]))
        .collect();
    let list = |digests: &[Vec<u8>]| {
        AllowList::new(digests.iter().map(|one| (Bank::Sha256, &one[..])), false)
    };
    assert_eq!(list(&[]), Err(ProfileError::EmptyList));
    assert_eq!(list(&digests), Err(ProfileError::LongList(32_769)));
    let longest = list(&digests[1..]).unwrap();
    let is_listed = |digest: &Vec<u8>| longest.contains(Bank::Sha256, digest);
    assert!(digests[1..].iter().all(is_listed) && !is_listed(&digests[0]));

    let mut encoded = codec::encode(&list(&[vec![1; 32], vec![2; 32]]).unwrap());
    codec::decode::<AllowList>(&encoded).unwrap();
    let first = position(&encoded, &[1; 32]).unwrap();
    encoded[first] = 3;
    assert!(codec::decode::<AllowList>(&encoded).is_err());
}
