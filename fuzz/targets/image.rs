//! An appliance image.
#![no_main]

use shardkeep_fuzz::assert_printable;
use shardkeep_protocol::attest::{
    Bank,
    image::{BootPath, Image},
};

libfuzzer_sys::fuzz_target!(|file: &[u8]| match Image::parse(file) {
    Err(error) => assert_printable(error),
    Ok(image) => {
        assert_printable(image.version());
        for path in BootPath::ALL {
            let shown = image.measurements(Bank::Sha256, path);
            assert_eq!(image.path_of(&shown), Some(path));
            assert!(image.is_in(shown.bank, &shown.pcrs));
        }
    }
});
