//! The kernel's IMA log. A fuzzer cannot guess a hash, so this plays the TPM, and quotes whatever
//! the input would have extended.
#![no_main]

use shardkeep_fuzz::assert_printable;
use shardkeep_protocol::attest::{AllowList, Bank, IMA_PCR, Inventory, Measurements, PcrValue};

const BANK: Bank = Bank::Sha256;

fn field<'a>(log: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = u32::from_le_bytes(log.split_off(..4)?.try_into().ok()?);
    log.split_off(..length as usize)
}

fn with_length(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_le_bytes(), bytes].concat()
}

/// The next entry's PCR, and what it extends that with.
fn extension(log: &mut &[u8]) -> Option<(u32, Vec<u8>)> {
    let pcr = u32::from_le_bytes(log.split_off(..4)?.try_into().ok()?);
    let is_violation = log.split_off(..20)? == [0; 20];
    let data = match field(log)? {
        b"ima" => {
            let mut data = [log.split_off(..20)?, field(log)?].concat();
            data.resize(20 + 256, 0);
            data
        }
        _ => field(log)?.to_vec(),
    };
    match is_violation {
        true => Some((pcr, vec![0xff; 32])),
        false => Some((pcr, BANK.hash(&[&data]))),
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut quoted = Measurements::new(BANK);
    quoted.pcrs = (0..IMA_PCR).map(|n| (n, PcrValue(vec![1; 32]))).collect();
    let digest = [b"sha256:\0", &BANK.hash(&[&[1; 320]])[..]].concat();
    let data = [with_length(&digest), with_length(b"boot_aggregate\0")].concat();
    let (name, data) = (with_length(b"ima-ng"), with_length(&data));
    let log = [&[IMA_PCR, 0, 0, 0][..], &[1; 20], &name, &data, input].concat();

    let (mut rest, mut value, mut entries) = (&log[..], vec![0; 32], 0);
    while let Some((pcr, digest)) = extension(&mut rest) {
        if pcr == u32::from(IMA_PCR) {
            value = BANK.hash(&[&value, &digest]);
            entries += 1;
        }
    }
    quoted.pcrs.insert(IMA_PCR, PcrValue(value));
    let quoted = [quoted];
    // Without its first entry the log must fail, whatever follows the last whole one.
    assert_printable(Inventory::of(&input[..input.len() / 2], &quoted, BANK, true).unwrap_err());
    let inventory = match Inventory::of(&log, &quoted, BANK, true) {
        Ok(inventory) => inventory,
        Err(fault) => return assert_printable(fault),
    };
    // No measurement goes missing. Only repeats of the aggregate are left out.
    let aggregates = log.windows(digest.len()).filter(|at| *at == digest).count();
    let kept = inventory.files.len() + inventory.violations.len();
    assert!((entries - aggregates.min(entries)..entries).contains(&kept));

    let digests = inventory.files.iter().map(|f| (f.hash, &f.digest[..]));
    let all = AllowList::new(digests.clone(), true).unwrap();
    assert_eq!(inventory.check(&all), Ok(()));
    let first = digests.clone().next();
    if let Ok(others) = AllowList::new(digests.filter(|one| Some(*one) != first), true) {
        assert_printable(inventory.check(&others).unwrap_err());
    }
});
