//! Listing the TPM's handles, and freeing the slots that a killed process left taken.

use std::ffi::CString;
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::ops::RangeInclusive;

use tss_esapi::constants::CapabilityType;
use tss_esapi::constants::response_code::Tss2ResponseCodeKind as Response;
use tss_esapi::handles::ObjectHandle;
use tss_esapi::structures::CapabilityData;
use tss_esapi::{Context, Result, TctiNameConf};

use super::error::{is_not_understood, response};

const TRANSIENT_OBJECTS: RangeInclusive<u32> = 0x8000_0000..=0x8000_00ff;
/// Asking from the first HMAC session lists the loaded policy sessions too.
const LOADED_SESSIONS: RangeInclusive<u32> = 0x0200_0000..=0x0200_00ff;
const POLICY_SESSION: u32 = 0x03;
const PAGE: usize = 64;

/// The handles of `range` that may be in use. tss-esapi refuses a whole list for one handle of a
/// type that it does not know, and then any of them may be.
pub fn candidates(context: &mut Context, range: RangeInclusive<u32>) -> Result<Vec<u32>> {
    let (mut found, mut next) = (Vec::new(), *range.start());
    while range.contains(&next) {
        let count = (next..=*range.end()).take(PAGE).count() as u32;
        let (page, has_more) = match context.get_capability(CapabilityType::Handles, next, count) {
            Ok((CapabilityData::Handles(page), has_more)) => (page, has_more),
            Err(error) if !is_not_understood(error) => return Err(error),
            _ => return Ok(range.collect()),
        };
        let (wanted, before) = (next..=*range.end(), found.len());
        let listed = page.iter().map(|&handle| u32::from(handle));
        found.extend(listed.filter(|&handle| wanted.contains(&position(handle))));
        match found.iter().skip(before).map(|&h| position(h)).max() {
            Some(last) if has_more => next = last + 1,
            _ => break,
        }
    }
    Ok(found)
}

/// Both kinds of session share one row of numbers.
fn position(handle: u32) -> u32 {
    match handle >> 24 {
        POLICY_SESSION => LOADED_SESSIONS.start() | handle & 0x00ff_ffff,
        _ => handle,
    }
}

/// The key or index at `handle`, if there is one.
pub fn open(context: &mut Context, handle: u32) -> Result<Option<ObjectHandle>> {
    if candidates(context, handle..=handle)?.is_empty() {
        return Ok(None);
    }
    match context.tr_from_tpm_public(handle.try_into()?) {
        Err(error) if response(error) == Some(Response::Handle) => Ok(None),
        opened => opened.map(Some),
    }
}

/// A resource manager shows each connection only its own handles, so these are no other user's.
pub fn leftovers(context: &mut Context) -> Result<Vec<u32>> {
    let objects = candidates(context, TRANSIENT_OBJECTS)?;
    Ok([objects, candidates(context, LOADED_SESSIONS)?].concat())
}

/// Flushes `handles`, while no other connection is open. A slot that stays taken fails the next
/// job, with the TPM's own message.
pub fn flush(tcti: &TctiNameConf, handles: &[u32]) {
    if handles.is_empty() || flush_directly(tcti, handles).is_ok() {
        return;
    }
    for &handle in handles {
        let _ = Context::new(tcti.clone()).and_then(|mut context| {
            let loaded = context.tr_from_tpm_public(handle.try_into()?)?;
            context.flush_context(loaded)
        });
    }
}

/// The library flushes only an object whose public area it can parse, which rules out unknown
/// algorithms and hash sequences. So the command is written by hand, where the TCTI is a plain stream.
fn flush_directly(tcti: &TctiNameConf, handles: &[u32]) -> io::Result<()> {
    let name = CString::try_from(tcti.clone()).map_err(io::Error::other)?;
    let name = name.to_string_lossy();
    let server = name.strip_prefix("swtpm:host=").and_then(|place| {
        let (host, port) = place.split_once(",port=")?;
        Some((host, port.parse::<u16>().ok()?))
    });
    handles
        .iter()
        .try_for_each(|&handle| match (name.strip_prefix("device:"), server) {
            (Some(path), _) => {
                send_flush(File::options().read(true).write(true).open(path)?, handle)
            }
            (_, Some(server)) => send_flush(TcpStream::connect(server)?, handle),
            _ => Err(io::ErrorKind::Unsupported.into()),
        })
}

fn send_flush(mut tpm: impl Read + Write, handle: u32) -> io::Result<()> {
    /// No sessions, 14 bytes, `TPM2_FlushContext`.
    const HEADER: [u8; 10] = [0x80, 0x01, 0, 0, 0, 14, 0, 0, 0x01, 0x65];
    tpm.write_all(&[&HEADER[..], &handle.to_be_bytes()].concat())?;
    tpm.read_exact(&mut [0; HEADER.len()])
}
