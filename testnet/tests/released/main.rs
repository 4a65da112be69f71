//! Every public path, inherent method, field and variant of the first release's libraries. A program
//! written against that release must compile unchanged, so this file only has to compile, and no
//! line of it may be changed to make it do so.
//!
//! It covers what cargo-semver-checks cannot see: re-exports that are hidden, or from another crate.

#![allow(unused_imports)]

use std::{
    error::Error as StdError,
    fmt::{Debug, Display},
    hash::Hash,
    ops::Deref,
    str::FromStr,
};

use serde::{Serialize, de::DeserializeOwned as Deserialize};
use shardkeep_protocol::{id::UserId, log::Record, membership::Advert, network::Charter};

/// Stands for an argument of any type. Nothing here is run.
fn any<T>() -> T {
    unreachable!()
}

macro_rules! methods {
    ($type:ty: $($name:ident)*) => { $(let _ = <$type>::$name;)* };
}

/// Without `..`, these must be all of its fields.
macro_rules! fields {
    ($type:ident: $($name:ident)* ..) => { let _ = |it: $type| { $(let _ = it.$name;)* }; };
    ($type:ident: $($name:ident)*) => { let _ = |$type { $($name: _),* }: $type| (); };
}

/// Without `..`, these must be all of its variants.
macro_rules! variants {
    ($type:ident: $($name:ident)* ..) => {{ use $type::{$($name as _),*}; }};
    ($type:ident: $($name:ident)*) => {{
        use $type::{$($name as _),*};
        let _ = |it: $type| match it { $($type::$name { .. })|* => () };
    }};
}

/// Only for the types of the rules, of which cargo-semver-checks sees nothing.
macro_rules! traits {
    ($type:ty: $($name:ident)*) => {{
        fn has<T: $($name +)*>() {}
        let _ = has::<$type>;
    }};
}

#[rustfmt::skip]
const _: fn() = || {
{
    use shardkeep_protocol::assign::{Candidate, Condition, TooFewNodes, is_ailing, mend, new_group,
        recount};
    fields! { Candidate: node store free load }
    traits! { Candidate: Clone Debug Deserialize Serialize }
    variants! { Condition: Live Away Lost }
    traits! { Condition: Copy Debug Eq Hash }
    fields! { TooFewNodes: code needed ready }
    traits! { TooFewNodes: Clone Eq StdError }
}
{
    use shardkeep_protocol::attest::{Admitted, AllowList, Approval, ApprovalKey, ApprovalPublic,
        Bank, Binding, Certificate, Challenge, Credential, Curve, Evidence, FIRMWARE_PCRS, IMA_PCR,
        Identity, ImaFault, Inventory, ListError, MAX_ALLOW_LIST, MAX_EVENT_LOG, MAX_IMA_LOG,
        MAX_INTERMEDIATES, MeasuredFile, Measurements, Names, PcrValue, Pending, Profile,
        ProfileError, PublicArea, PublicKey, Quote, Refusal, Replay, RootsError, Selection, Trust,
        challenge, parse_digests, parse_pcrs};
    fields! { Admitted: node_id profile matched }
    traits! { Admitted: Clone Debug }
    fields! { AllowList: violations .. }
    traits! { AllowList: Clone Debug Deserialize Eq Serialize }
    methods! { AllowList: contains digests size }
    let _ = || AllowList::new([], any());
    fields! { Approval: bank pcrs policy signature }
    traits! { Approval: Clone Debug Deserialize Eq Serialize }
    methods! { Approval: POLICY_REF }
    methods! { ApprovalKey: approve from_seed public }
    traits! { ApprovalPublic: Copy Debug Deserialize Eq Serialize }
    methods! { ApprovalPublic: public_area seal_policy }
    variants! { Bank: Sha1 Sha256 Sha384 Sha512 }
    traits! { Bank: Copy Debug Deserialize Display FromStr Hash Ord Serialize }
    methods! { Bank: ALL from_id hash id size }
    fields! { Binding: network peer }
    traits! { Binding: Copy Debug Deserialize Eq Serialize }
    traits! { Certificate: Clone Debug Deserialize Eq Serialize }
    methods! { Certificate: as_der parse parse_all public_key }
    fields! { Challenge: nonce credential selection }
    traits! { Challenge: Clone Debug Deserialize Serialize }
    methods! { Challenge: activation_proof extra_data wants_ima }
    fields! { Credential: id_object encrypted_seed }
    traits! { Credential: Clone Debug Deserialize Serialize }
    variants! { Curve: P256 P384 P521 }
    traits! { Curve: Copy Debug Eq }
    fields! { Evidence: activation_proof quote signature binding pcrs event_log ima_log }
    traits! { Evidence: Clone Debug Deserialize Serialize }
    fields! { Identity: ek ek_certificate intermediates ak banks }
    traits! { Identity: Clone Debug Deserialize Eq Serialize }
    methods! { Identity: node_id }
    variants! { ImaFault: NoLog NothingMeasured Malformed TooLarge Mismatch Sha1 OtherBoot Unlisted
        Violations }
    traits! { ImaFault: Clone Deserialize Eq StdError Serialize }
    fields! { Inventory: files violations }
    traits! { Inventory: Clone Debug Default Deserialize Eq Serialize }
    methods! { Inventory: check of shown unlisted }
    variants! { ListError: Line Empty }
    traits! { ListError: Clone Eq StdError }
    fields! { MeasuredFile: hash digest name }
    traits! { MeasuredFile: Clone Debug Deserialize Eq Serialize }
    fields! { Measurements: bank pcrs }
    traits! { Measurements: Clone Debug Deserialize Eq Serialize }
    methods! { Measurements: differences new }
    fields! { Names: count first }
    traits! { Names: Clone Debug Deserialize Display Eq Serialize }
    traits! { PcrValue: Clone Debug Deserialize Display Eq Serialize }
    methods! { Pending: node_id verify }
    fields! { Profile: name ima .. }
    traits! { Profile: Clone Debug Deserialize Eq Serialize }
    methods! { Profile: bank pcrs }
    let _ = || Profile::new("", any(), any());
    let _ = || Profile::from_measurements("", any(), any());
    variants! { ProfileError: NoFirmwarePcr NotMeasured NoSuchPcr Resettable NeverExtended
        WrongLength Moving EmptyList LongList MalformedList }
    traits! { ProfileError: Clone Eq StdError }
    fields! { PublicArea: key .. }
    traits! { PublicArea: Clone Debug }
    methods! { PublicArea: parse }
    variants! { PublicKey: Rsa Ecc }
    traits! { PublicKey: Clone Debug Eq }
    methods! { PublicKey: node_id parse }
    traits! { Quote: Debug }
    methods! { Quote: check_nonce check_pcrs selection verify }
    variants! { Refusal: Malformed Sha1 Banned EkAttributes NoCertificate UnknownCa
        CertificateSignature IssuerNotCa CertificateOutOfDate CertificateForAnotherEk
        NotAnEkCertificate AkAttributes NoUsableBank QuoteSignature NotFromTpm NotAQuote
        OtherConnection StaleQuote ActivationFailed WrongSelection UnsignedPcrs PcrDigest
        MalformedLog Unmeasured LogMismatch Unapproved Ima }
    traits! { Refusal: Clone Deserialize Eq StdError Serialize }
    methods! { Refusal: measurements nearest proves_tpm }
    traits! { Replay: Debug Default }
    methods! { Replay: bank banks mismatches of }
    variants! { RootsError: Unreadable Damaged }
    traits! { RootsError: StdError }
    fields! { Trust: roots pinned allow_sha1 }
    traits! { Trust: Clone Debug Default Deserialize Serialize }
    methods! { Trust: check_chain load_roots }
}
{
    use shardkeep_protocol::audit::{AuditOp, AuditReply, Proof, SAMPLES, Spot};
    variants! { AuditOp: Pledge Prove Sum }
    traits! { AuditOp: Clone Debug Deserialize Serialize }
    variants! { AuditReply: Pledge Proof Sum }
    traits! { AuditReply: Clone Debug Deserialize Serialize }
    fields! { Proof: salt excerpts }
    traits! { Proof: Clone Debug Deserialize Serialize }
    fields! { Spot: stripe slot at }
    traits! { Spot: Copy Debug Deserialize Eq Serialize }
    methods! { Spot: block }
}
{
    use shardkeep_protocol::audit::proof::{Challenge, Coin, Stripes, draw, pledge};
    methods! { Challenge: is_met_by new op }
    methods! { Coin: excerpt toss }
}
{
    use shardkeep_protocol::audit::report::{Finding, Method, Outcome, Repair, Report, TokenUse,
        VaultReport};
    fields! { Finding: id outcome reason blocks sampled miss_chance repair }
    traits! { Finding: Clone Debug Deserialize Serialize }
    variants! { Method: Proof Token }
    traits! { Method: Copy Debug Deserialize Eq Serialize }
    variants! { Outcome: Passed Unreachable Stale Lacking Damaged Wrong }
    traits! { Outcome: Copy Debug Deserialize Eq Serialize }
    methods! { Outcome: is_failure }
    variants! { Repair: Confirmed Replaced Pending }
    traits! { Repair: Copy Debug Deserialize Eq Serialize }
    fields! { Report: network time method vaults }
    traits! { Report: Clone Debug Deserialize Serialize }
    methods! { Report: failed is_clean unreachable }
    fields! { TokenUse: rounds_left uncovered }
    traits! { TokenUse: Copy Debug Deserialize Serialize }
    fields! { VaultReport: id owner epoch stripes error tokens nodes }
    traits! { VaultReport: Clone Debug Deserialize Serialize }
}
{
    use shardkeep_protocol::audit::sample::{Place, Population, miss_chance};
    fields! { Place: shard at }
    traits! { Place: Copy Debug Eq }
    methods! { Population: blocks density draw }
    let _ = || Population::new([]);
}
{
    use shardkeep_protocol::audit::strikes::{Observation, Strikes, StruckOut, spacing};
    fields! { Observation: outcome blocks repaired }
    traits! { Observation: Copy Debug }
    traits! { Strikes: Default }
    methods! { Strikes: observe pardon }
    let _ = || Strikes::retain(any(), |_, _| true);
    fields! { StruckOut: own_fault }
    traits! { StruckOut: Copy Debug Eq }
}
{
    use shardkeep_protocol::audit::token::{Batch, CELL, Cell, MAX_TOKENS, PARTS, Preparation,
        Question, Spent, Tally, sum};
    fields! { Batch: id .. }
    traits! { Batch: Clone Deserialize Serialize }
    methods! { Batch: rounds }
    let _ = || Batch::covered(any(), &|_| true);
    let _ = || Batch::spend(any(), any(), &|_| true);
    traits! { Cell: Copy Debug Default Deserialize Eq Serialize }
    methods! { Cell: at }
    methods! { Preparation: add finish new wanted }
    fields! { Question: group slot spots density .. }
    methods! { Question: is_met_by op }
    fields! { Spent: questions covered }
    traits! { Spent: Default }
    methods! { Tally: add finish new }
}
{
    use shardkeep_protocol::buffer::{Buffer, PAGE};
    methods! { Buffer: concat new }
}
{
    use shardkeep_protocol::cipher::{PieceSealer, SEALED_CHUNK, Secret, TAG, Undecryptable,
        open_chunk, plain_capacity, sealed_len};
    methods! { PieceSealer: fresh into_key seal }
    traits! { Secret: Clone Deserialize Serialize }
    methods! { Secret: derive expose new open random seal }
    traits! { Undecryptable: Copy Eq StdError }
}
{
    use shardkeep_protocol::codec::{DecodeError, decode, encode};
    variants! { DecodeError: Truncated Version Malformed Trailing }
    traits! { DecodeError: Clone Eq StdError }
}
{
    use shardkeep_protocol::custody::{Fence, Matter, counts, fence, has_taken_over, partners,
        slots_of, synced_by};
    variants! { Fence: Open CallerBehind NodeBehind }
    traits! { Fence: Copy Debug Eq }
    variants! { Matter: ShardRead Vote }
    traits! { Matter: Copy Debug Eq }
}
{
    use shardkeep_protocol::direct::{Writer, read, write};
    methods! { Writer: new }
}
{
    use shardkeep_protocol::directory::{Directory, News};
    methods! { Directory: adverts_after briefing essentials fact facts facts_after from_news gap
        is_named is_registered is_serving last_serial leader learn member network new news_of
        news_of_node node_of nodes offices order_to_erase peer placement placements quota ready_list
        revision roster terms ttp ttps vaults_of }
    let _ = || Directory::learn_all(any(), []);
    variants! { News: Charter Advert Ready Fact }
}
{
    use shardkeep_protocol::fact::{Fact, FactBody, Subject};
    fields! { Fact: serial body }
    traits! { Fact: Clone Debug Deserialize Serialize }
    variants! { FactBody: Registration Placement Naming Closure Burial Eviction Invitation Terms
        Quota Profile Ban }
    traits! { FactBody: Clone Debug Deserialize Serialize }
    methods! { FactBody: subject }
    variants! { Subject: User Vault Name Eviction Invitation Terms Quota Profile Ban }
    traits! { Subject: Copy Debug Deserialize Ord Serialize }
}
{
    use shardkeep_protocol::file::{At, FileError, create_private_folder, create_secret, read_past,
        read_secret, read_text, read_toml, read_versioned_toml, replace, show, sync_folder};
    fields! { FileError: path cause }
    traits! { FileError: StdError }
    methods! { FileError: is_missing }
    let _ = || FileError::invalid(any(), "");
}
{
    use shardkeep_protocol::founding::{NETWORK_FILE, NewTtp, OPERATOR_KEY, ROOT_KEY, TtpKeys, found,
        refound, ttp_folder};
    methods! { NewTtp: key random save }
    fields! { TtpKeys: signing approval network }
    methods! { TtpKeys: load }
}
{
    use shardkeep_protocol::grow::{NoGroup, SHARD_OVERHEAD, STRIPE_ROOM, footprint, group_for,
        grown, planned_group, room};
    variants! { NoGroup: TooFewNodes Plan NoRoom TooMany }
    traits! { NoGroup: Clone Eq StdError }
}
{
    use shardkeep_protocol::id::{BadId, Digest, JournalId, KeyId, NetworkId, NodeId, Nonce, PeerKey,
        PublicKey, RecordId, StoreId, StripeId, TtpKey, UserId, VaultId, VersionId, hash, list};
    traits! { BadId: StdError }
    traits! { Digest: Copy Debug Default Deserialize Display FromStr Hash Ord Serialize }
    methods! { Digest: as_bytes from_bytes random short }
    traits! { JournalId: Copy Debug Default Deserialize Display FromStr Hash Ord Serialize }
    methods! { JournalId: as_bytes from_bytes random short }
    traits! { KeyId: Copy Debug Default Deserialize Display FromStr Hash Ord Serialize }
    methods! { KeyId: as_bytes from_bytes random short }
    traits! { NetworkId: Copy Debug Default Deserialize Display FromStr Hash Ord Serialize }
    methods! { NetworkId: as_bytes from_bytes random short }
    traits! { NodeId: Copy Debug Default Deserialize Display FromStr Hash Ord Serialize }
    methods! { NodeId: as_bytes from_bytes random short }
    traits! { Nonce: Copy Debug Default Deserialize Display FromStr Hash Ord Serialize }
    methods! { Nonce: as_bytes from_bytes random short }
    traits! { PeerKey: Copy Debug Default Deserialize Display FromStr Hash Ord Serialize }
    methods! { PeerKey: as_bytes from_bytes random short }
    traits! { PublicKey: Copy Debug Default Deserialize Display FromStr Hash Ord Serialize }
    methods! { PublicKey: as_bytes from_bytes random short }
    traits! { RecordId: Copy Debug Default Deserialize Display FromStr Hash Ord Serialize }
    methods! { RecordId: as_bytes from_bytes random short }
    traits! { StoreId: Copy Debug Default Deserialize Display FromStr Hash Ord Serialize }
    methods! { StoreId: as_bytes from_bytes random short }
    traits! { StripeId: Copy Debug Default Deserialize Display FromStr Hash Ord Serialize }
    methods! { StripeId: as_bytes from_bytes random short }
    traits! { TtpKey: Copy Debug Default Deserialize Display FromStr Hash Ord Serialize }
    methods! { TtpKey: as_bytes from_bytes random short }
    traits! { UserId: Copy Debug Default Deserialize Display FromStr Hash Ord Serialize }
    methods! { UserId: as_bytes from_bytes random short }
    traits! { VaultId: Copy Debug Default Deserialize Display FromStr Hash Ord Serialize }
    methods! { VaultId: as_bytes from_bytes random short }
    traits! { VersionId: Copy Debug Default Deserialize Display FromStr Hash Ord Serialize }
    methods! { VersionId: as_bytes from_bytes random short }
}
{
    use shardkeep_protocol::limits::{Allowance, BACKOFF, BATCH, BLOCK, BULK_SHARD, BURST,
        CALL_DEADLINE, CHUNK, CIRCUITS_OF_ADDRESS, CIRCUIT_BYTES, CIRCUIT_TIME, CLOCK_SKEW,
        DIAL_DEADLINE, ELECTION_DEADLINE, INBOX_BYTES, MAX_ADDRESSES, MAX_ADVERT, MAX_BODY,
        MAX_CIRCUITS, MAX_CODED_STRIPE, MAX_CONNECTIONS, MAX_GOSSIP, MAX_GROUPS, MAX_HANDSHAKES,
        MAX_HEAD, MAX_PARENTS, MAX_RECORD, MAX_RESERVATIONS, MAX_SHARD, MAX_SHARDS, MAX_STRANGERS,
        MAX_STREAMS, MAX_TEXT_FILE, MAX_TTPS, MEMBERS_INBOX_BYTES, NODE_PAGE, OPEN_AT_ONCE, PAGE,
        PER_ADDRESS, PER_PEER, PER_SUBNET, RECORD_PAGE, REQUEST_RATE, RESERVATION_TIME,
        SMALL_REQUEST, TRANSFER_DEADLINE};
    fields! { Allowance: connections streams served memory rate }
    traits! { Allowance: Copy Debug }
}
{
    use shardkeep_protocol::log::{Access, AccessList, Checked, Claims, Closing, Commit, Cutoff, Due,
        Ending, Frontier, Grant, Handout, Ledger, MAX_LINGER, Record, RecordBody, Right, Scope,
        frontier, generation_of, next_generation};
    variants! { Access: Grant Revoke Cutoff Keys Standby Seal Open Close Undo }
    traits! { Access: Clone Debug Deserialize Serialize }
    traits! { AccessList: Clone Debug }
    methods! { AccessList: admits all_grants allows allows_anything allows_blocks closing concerning
        current_key cut_off due ever_read ever_wrote grants had_other_writers handouts
        has_former_readers insert is_in_trash is_open is_undone is_void knows_key needs_cutoff
        owes_fresh_keys revocations_of seal shared_stripes standby successor }
    let _ = || AccessList::new(any(), []);
    fields! { Checked: id .. }
    traits! { Checked: Clone Debug Deref }
    methods! { Checked: access author closing commit order }
    fields! { Claims: reuses borrows settles releases sweep }
    traits! { Claims: Clone Debug Default Deserialize PartialEq Serialize }
    fields! { Closing: id ending time }
    traits! { Closing: Copy Debug }
    methods! { Closing: has_expired successor }
    fields! { Commit: parents height stripes claims checkpoint key change }
    traits! { Commit: Clone Debug Deserialize Serialize }
    methods! { Commit: claimed follows generation opens_generation }
    fields! { Cutoff: user .. }
    traits! { Cutoff: Clone Debug Deserialize Serialize }
    fields! { Due: key generation earlier users }
    variants! { Ending: Deleted Discarded Replaced }
    traits! { Ending: Copy Debug Deserialize Eq Serialize }
    fields! { Frontier: heads checkpoint tail visited }
    traits! { Frontier: Clone Debug Default }
    fields! { Grant: to scope after lockbox }
    traits! { Grant: Clone Debug Deserialize Serialize }
    methods! { Grant: blocks right }
    fields! { Handout: key generation earlier lockboxes }
    traits! { Handout: Clone Debug Default Deserialize Serialize }
    traits! { Ledger: Default }
    methods! { Ledger: add add_commit claims live loans }
    fields! { Record: vault body }
    traits! { Record: Clone Debug Deserialize Serialize }
    variants! { RecordBody: Commit Access }
    traits! { RecordBody: Clone Debug Deserialize Serialize }
    variants! { Right: Audit Read Write }
    traits! { Right: Copy Debug Deserialize Ord Serialize }
    variants! { Scope: Vault File }
    traits! { Scope: Clone Debug Deserialize Serialize }
}
{
    use shardkeep_protocol::membership::{Advert, Certificate, Listing, Member, NotMember, Office,
        Peer, Rank, ReadyList, Storage};
    fields! { Advert: sequence version addresses storage office }
    traits! { Advert: Clone Debug Deserialize Serialize }
    fields! { Certificate: node peer serial rank issued expires }
    traits! { Certificate: Clone Debug Deserialize Serialize }
    fields! { Listing: peer place ready }
    traits! { Listing: Clone Debug Deserialize PartialEq Serialize }
    traits! { Member: Clone Debug Deref }
    variants! { NotMember: Unknown Evicted Expired Skew }
    traits! { NotMember: Clone Eq StdError }
    fields! { Office: peer journal issued leads }
    traits! { Office: Clone Debug Deserialize Serialize }
    fields! { Peer: key advert certificate office }
    traits! { Peer: Clone Debug }
    methods! { Peer: leads node place ttp }
    fields! { Rank: era reign count }
    traits! { Rank: Copy Debug Default Deserialize Ord Serialize }
    methods! { Rank: next }
    fields! { ReadyList: number members }
    traits! { ReadyList: Clone Debug Default Deserialize PartialEq Serialize }
    methods! { ReadyList: is_live }
    fields! { Storage: certificate store free size unready }
    traits! { Storage: Clone Debug Deserialize Serialize }
}
{
    use shardkeep_protocol::net::{Answer, CallError, Caller, Connection, Counters, Endpoint, Faults,
        Frame, FrameError, Health, Multiaddr, NetError, Options, Reach, Service, Session, Shortfall,
        Unreachable, Verdict, addresses_at, circuits_through, ip_of, is_relayed};
    fields! { Answer: standing reply body }
    variants! { CallError: Net Denied NotMember CatchingUp Lied Newer Unreadable }
    methods! { CallError: WRONG_REPLY bad_record }
    fields! { Caller: endpoint network key }
    methods! { Caller: bootstrap call call_peer lookup request }
    fields! { Connection: peer is_relayed .. }
    methods! { Connection: exchange open_stream }
    fields! { Counters: connections refused throttled calls reply_bytes relayed gossip_bytes_in
        gossip_bytes_out }
    methods! { Endpoint: connect connected counters dial discovered expect is_member key listening
        pace peer publish reach reserve serve start stopped }
    let _ = || Endpoint::recognise(any(), |_| true);
    fields! { Frame: head body }
    let _ = || Frame::read(any::<&mut &[u8]>());
    let _ = || Frame::write(any(), any::<&mut Vec<u8>>(), || ());
    variants! { FrameError: TooLarge Truncated Io }
    methods! { Health: blame delivered is_suspect new patience suspect take_faulty }
    variants! { NetError: Refused Dial OtherPeer Closed Silent Frame }
    fields! { Options: listen gossip mdns relay request_rate }
    fields! { Reach: outside relays }
    fields! { Session: caller health .. }
    methods! { Session: ask ask_leader ask_one_ttp ask_ttp call changes directory gather get_shard
        is_promising latest learn learn_all member new pull_adverts pull_adverts_on pull_news
        put_shard rediscover timers }
    fields! { Shortfall: found needed faults }
    variants! { Verdict: New Old Invalid }
}
{
    use shardkeep_protocol::net::audit::{Auditor, Examined, Listing, Outlines, Traffic};
    methods! { Auditor: examine follow_up list list_again new traffic }
    fields! { Examined: finding status .. }
    fields! { Listing: placement stripes in_order is_complete seen outlines .. }
    methods! { Listing: errors }
    fields! { Traffic: messages requests sent received }
}
{
    use shardkeep_protocol::network::{Charter, Edition, Network, NetworkFile, Root, Timers};
    fields! { Charter: era serial succeeds ttps removed operators approval timers }
    methods! { Charter: edition honours overlooks }
    fields! { Network: id charter }
    let _ = || Network::endorsed::<Charter>(any(), any());
    fields! { NetworkFile: version root bootstrap mdns }
    methods! { NetworkFile: VERSION load save }
    methods! { Root: approval_seed charter signing }
    fields! { Timers: certificate reattest offline replace lease trash scrub audit }
    methods! { Timers: load quiet }
}
{
    use shardkeep_protocol::phrase::{BadPhrase, parse, spell};
    variants! { BadPhrase: Length Word Checksum }
    traits! { BadPhrase: Eq StdError }
}
{
    use shardkeep_protocol::placement::{Descriptor, FOUNDING, Group, Placement, Slot, Tenure};
    fields! { Descriptor: owner salt code name_tag name twin_of }
    traits! { Descriptor: Clone Debug Deserialize Eq Hash Serialize }
    methods! { Descriptor: id }
    fields! { Group: slots }
    traits! { Group: Clone Debug Deserialize Eq Hash Serialize }
    methods! { Group: holders slots_of sources }
    fields! { Placement: vault epoch groups policy }
    traits! { Placement: Clone Debug Deserialize Eq Hash Serialize }
    methods! { Placement: check code group holders id log_group sources tenures_of }
    fields! { Slot: holder previous }
    traits! { Slot: Clone Debug Deserialize Eq Hash Serialize }
    fields! { Tenure: node store since }
    traits! { Tenure: Copy Debug Deserialize Eq Hash Serialize }
}
{
    use shardkeep_protocol::plan::{Chart, Choice, Impossible, MAX_NODES, Market, Plan, Seat, Share,
        Wish, least_parity};
    fields! { Chart: plans .. }
    methods! { Chart: choose new }
    fields! { Choice: plan cost value seats proven }
    traits! { Choice: Clone Debug }
    variants! { Impossible: NoTolerance Parts NodeLimit Parity TooFewNodes TooFewZones NoRoom Budget
        }
    traits! { Impossible: Clone Eq StdError }
    methods! { Market: of_nodes }
    let _ = || Market::of_tiers([]);
    fields! { Plan: nodes data parity cost_min cost_max value_min value_max .. }
    traits! { Plan: Clone Debug Eq Serialize }
    methods! { Plan: each layout }
    fields! { Seat: id terms parts }
    traits! { Seat: Clone Debug Serialize }
    fields! { Share: nodes data parity }
    traits! { Share: Copy Debug Eq Serialize }
    fields! { Wish: data parity part tolerate tolerate_zones nodes }
    traits! { Wish: Clone Debug }
    methods! { Wish: of_vault }
}
{
    use shardkeep_protocol::plan::durability::{Array, Assumptions, Estimate, Risk};
    fields! { Array: disks neighbours tolerate bytes }
    traits! { Array: Copy Debug }
    fields! { Assumptions: mtbf_hours correlation bit_error_rate repair_rate detection_hours }
    traits! { Assumptions: Copy Debug Serialize }
    methods! { Assumptions: risk }
    fields! { Estimate: mttdl_hours yearly_loss failures_hours correlated_hours unreadable_hours }
    traits! { Estimate: Copy Debug Serialize }
    methods! { Estimate: mttdl_years }
    fields! { Risk: failures correlated unreadable }
    traits! { Risk: Copy Debug Default }
    methods! { Risk: estimate }
}
{
    use shardkeep_protocol::policy::{Excess, Policy, Roster, Strain, Terms, Tier, check_label,
        nodes_tolerated};
    traits! { Excess: Copy Debug Default Ord }
    fields! { Policy: tolerate tolerate_zones budget nodes }
    traits! { Policy: Copy Debug Deserialize Eq Hash Serialize }
    traits! { Roster: Clone Debug Default Deserialize Serialize }
    methods! { Roster: cost of offers zones_tolerated }
    fields! { Strain: nodes zones unpriced overspent }
    traits! { Strain: Copy Debug Default Ord }
    methods! { Strain: breaches is_none of }
    fields! { Terms: zone tier price value }
    traits! { Terms: Clone Debug Deserialize Eq Serialize }
    fields! { Tier: name price value }
    traits! { Tier: Clone Debug Default Eq FromStr }
    methods! { Tier: in_zone of }
}
{
    use shardkeep_protocol::quorum::{Answers, Standing, counted, holding, is_caught_up, is_current,
        is_fresh, is_read, is_written, tolerance, write_size};
    fields! { Standing: store synced }
    traits! { Standing: Copy Debug Deserialize Eq Hash Serialize }
    methods! { Standing: fills }
}
{
    use shardkeep_protocol::quota::{Allowance, Quota, Usage};
    fields! { Allowance: used limit }
    traits! { Allowance: Copy Debug Deserialize Display Eq Serialize }
    methods! { Allowance: left }
    fields! { Quota: limit counted }
    traits! { Quota: Clone Debug Deserialize Eq Serialize }
    methods! { Quota: allowance is_outdated_by limit_while_pruning }
    let _ = || Quota::used(any(), [].into_iter(), |_| 0);
}
{
    use shardkeep_protocol::shift::{Fill, Shift, Step};
    fields! { Fill: used size }
    traits! { Fill: Copy Debug Default }
    fields! { Shift: placement group size candidates roster }
    methods! { Shift: level off relieve strain }
    let _ = || Shift::toward(any(), any(), |_| true);
    fields! { Step: from to group .. }
    traits! { Step: Clone Debug }
}
{
    use shardkeep_protocol::signed::{Invalid, Signable, Signed, SigningKey, Verified};
    variants! { Invalid: Signature Encoding Signer Content }
    traits! { Invalid: Clone Eq StdError }
    traits! { Signed<Charter>: Clone Debug Deserialize Serialize }
    methods! { Signed<Record>: check id }
    methods! { Signed<Advert>: check }
    methods! { Signed<Charter>: check digest size verify }
    traits! { SigningKey: Clone }
    methods! { SigningKey: from_seed random }
    let _ = || SigningKey::public::<UserId>(any());
    let _ = || SigningKey::sign::<Charter>(any(), any());
    traits! { Verified<Charter>: Clone Debug Deref }
    methods! { Verified<Charter>: into_value signed }
    let _ = || Verified::<Charter>::signer::<UserId>(any());
}
{
    use shardkeep_protocol::stripe::{BadCode, Code, CodingError, EXCERPT, Excerpt, Leaves,
        ShardProof, Stripe, StripeRef, blocks_covering, bytes_of, restore};
    traits! { BadCode: StdError }
    traits! { Code: Copy Debug Default Deserialize Display Eq Hash Serialize }
    methods! { Code: capacity data new parity shard_len width }
    traits! { CodingError: Clone StdError }
    fields! { Excerpt: data path }
    traits! { Excerpt: Clone Debug Deserialize Serialize }
    methods! { Excerpt: cut root }
    traits! { Leaves: Clone Debug Deserialize Serialize }
    methods! { Leaves: of prove root }
    fields! { ShardProof: stripe leaves }
    traits! { ShardProof: Clone Debug Deserialize Serialize }
    methods! { ShardProof: proves }
    fields! { Stripe: group len roots }
    traits! { Stripe: Clone Debug Deserialize Eq Serialize }
    methods! { Stripe: encode fits id reference root }
    fields! { StripeRef: id group len }
    traits! { StripeRef: Copy Debug Deserialize Hash Ord Serialize }
    methods! { StripeRef: index_of slot_of }
}
{
    use shardkeep_protocol::text::{decode, escape, line};
}
{
    use shardkeep_protocol::time::{Timestamp};
    traits! { Timestamp: Copy Debug Default Deserialize Display Hash Ord Serialize }
    methods! { Timestamp: as_millis from_millis now plus since }
}
{
    use shardkeep_protocol::user::{BadPublicId, PublicId, UserKeys};
    variants! { BadPublicId: Form Checksum Key }
    traits! { BadPublicId: StdError }
    fields! { PublicId: user .. }
    traits! { PublicId: Copy Debug Deserialize Display FromStr Hash Ord Serialize }
    methods! { PublicId: lock }
    fields! { UserKeys: seed signing .. }
    traits! { UserKeys: Clone }
    methods! { UserKeys: id new public unlock }
}
{
    use shardkeep_protocol::wire::{Denial, Drained, Inspection, MemberReport, MemberState, Moves,
        Op, Order, ProfileReport, Pulse, Recovery, Reply, Request, Response, Role, Room, TtpOp,
        TtpReply, VaultOp, VaultReply, VaultStatus, VaultTally};
    variants! { Denial: Malformed Unsigned Misdirected Forbidden Stranger Unregistered Behind Moved
        NotHolder Lacking Damaged MissingParents Erased Sealed StaleKey NoLease NotAdmitted Full
        Quota Disk Busy Rationed NotTtp NotLeader Recovering Refused Rejected }
    traits! { Denial: Clone Deserialize StdError Serialize }
    let _ = || Denial::malformed("");
    fields! { Drained: slots moved stripes_to_copy obstacle safe }
    traits! { Drained: Clone Debug Default Deserialize PartialEq Serialize }
    fields! { Inspection: refusal nearest inventory }
    traits! { Inspection: Clone Debug Deserialize Serialize }
    methods! { Inspection: fingerprint }
    fields! { MemberReport: id state reason peer free terms draining measurements }
    traits! { MemberReport: Clone Debug Deserialize Serialize }
    variants! { MemberState: Ready Full Down Refused }
    traits! { MemberState: Copy Debug Deserialize Display Eq Serialize }
    fields! { Moves: started copying stuck }
    traits! { Moves: Copy Debug Default Deserialize Serialize }
    methods! { Moves: is_over }
    variants! { Op: Lookup Adverts Nodes Facts Learn Ttp Council Vault Batch }
    traits! { Op: Clone Debug Deserialize Serialize }
    variants! { Order: Register Approve Withdraw Profiles Ban Inspect Members Terms Quota Drain
        Drained Rebalance Vaults Amend Resume }
    traits! { Order: Clone Debug Deserialize Serialize }
    fields! { ProfileReport: name bank pcrs files violations nodes dependants }
    traits! { ProfileReport: Clone Debug Deserialize Serialize }
    fields! { Pulse: charter ready_list facts }
    traits! { Pulse: Copy Debug Deserialize Serialize }
    fields! { Recovery: resumed witnesses users vaults doubtful missing }
    traits! { Recovery: Clone Debug Deserialize Serialize }
    variants! { Reply: Done News Adverts Facts Ttp Council Vault Batch }
    traits! { Reply: Clone Debug Deserialize Serialize }
    fields! { Request: network from to nonce op }
    traits! { Request: Clone Debug Deserialize Serialize }
    fields! { Response: nonce outcome }
    traits! { Response: Clone Debug Deserialize Serialize }
    variants! { Role: Leader Recovering Follower Joining Electing }
    traits! { Role: Copy Debug Deserialize Display Eq Serialize }
    methods! { Role: is_serving leads }
    fields! { Room: free limit quota }
    traits! { Room: Clone Debug Deserialize Serialize }
    variants! { TtpOp: Identify Prove Heartbeat Clock Testify Confirm Role Market CreateVault Grow
        Replan Invite Withdraw Name Close Report Order }
    traits! { TtpOp: Clone Debug Deserialize Serialize }
    variants! { TtpReply: Challenge Admitted Pulse News Members Profiles Inspection Clock Market
        Moves Drained Vaults Role Recovery }
    traits! { TtpReply: Clone Debug Deserialize Serialize }
    variants! { VaultOp: PutShard GetShard Audit Holdings Room Sizes Append View Records Ids Status
        Reading Expired }
    traits! { VaultOp: Clone Debug Deserialize Serialize }
    variants! { VaultReply: Stored Shard Audit Holdings Room Sizes Appended View Records Ids Status
        Noted Expired }
    traits! { VaultReply: Clone Debug Deserialize Serialize }
    fields! { VaultStatus: current stripes lacking bytes repair_read repair_written
        repair_written_in_all compared damaged scrubbed }
    traits! { VaultStatus: Copy Debug Default Deserialize Serialize }
    fields! { VaultTally: healthy degraded at_risk unavailable unchecked repair_pending }
    traits! { VaultTally: Copy Debug Default Deserialize Serialize }
}
{
    use shardkeep_program::{Allocator};
}
{
    use shardkeep_program::dumps::{forbid};
}
{
    use shardkeep_program::log::{Format, Level, LogConfig, VARIABLE, asked_for, start};
    variants! { Format: Text Json }
    variants! { Level: Off Error Warn Info Debug Trace }
    fields! { LogConfig: level libraries format }
}
{
    use shardkeep_program::manual::{Command, run};
    variants! { Command: Completions Man }
}
{
    use shardkeep_node::{journal_file, run};
}
{
    use shardkeep_node::config::{Config, PORT, StorageConfig, TtpConfig, every_interface};
    fields! { Config: network data_dir listen advertise request_rate storage tpm log monitor ttp }
    methods! { Config: load }
    fields! { StorageConfig: enabled capacity reserve repair_rate scrub_rate }
    fields! { TtpConfig: keys vendor_roots pinned allow_sha1 }
}
{
    use shardkeep_node::doctor::{Finding, Report, Status, examine};
    fields! { Finding: check status detail advice }
    fields! { Report: ok checks }
    variants! { Status: Ok Warning Failure }
}
{
    use shardkeep_node::monitor::{MonitorConfig};
    fields! { MonitorConfig: enabled listen }
}
{
    use shardkeep_node::setup::{SAMPLE, Setup};
    methods! { Setup: apply }
}
{
    use shardkeep_node::store::{Bookmark, Cursor, Folder, INDEX, Lack, RESERVED_INODES, Room,
        SEALED_KEY, SHARDS, ShardName, Source, Store, StoreError, VaultState, stored_blocks};
    fields! { Cursor: store after }
    methods! { Folder: keep_sealed_key mark open path sealed_key }
    fields! { Lack: stripe slots since }
    fields! { Room: free size unready }
    fields! { ShardName: stripe slot }
    variants! { Source: User Holder }
    methods! { Store: access admit adopt append broken condemn cursor damaged erase erase_vault
        expired get headroom holdings id ids is_pruning known_access lacking missing_records open
        put receive records release room scrub_index set_cursor set_scrubbed set_synced shards
        standing state stripes sweep vaults view }
    let _ = || Store::run(any(), |_| Ok(()));
    variants! { StoreError: Disk Index Denied }
    fields! { VaultState: synced slots leaving records arrivals stripes lacking bytes damaged
        scrubbed condemned trash scrubbing }
}
{
    use shardkeep_node::tpm::{AkKind, EkKind, QUIET, SealedKey, Tpm, TpmConfig, TpmError,
        silence_library};
    variants! { AkKind: P256 Rsa2048 }
    variants! { EkKind: Rsa2048 P256 P384 Rsa3072 }
    methods! { Tpm: answer identity open seal unseal }
    fields! { TpmConfig: tcti event_log ima_log ek_certificate intermediates ek ak }
    variants! { TpmError: BadTcti Unreachable File Certificate Command Output MissingBank
        PcrsKeptMoving SealVersion OtherTpm OtherApprover ForgedApproval StateNotApproved Busy
        TimedOut Stopped }
}
{
    use shardkeep::{Client, Error, Goal, Home, Operator, Result, Vault};
    methods! { Client: audit connect connect_for create_vault import_tokens keys market open plan
        restore_from_standby restore_vault session trash vaults }
    variants! { Error: File Input Output Network Unreachable Ttp Invalid NoVault NotFound NoAccess
        Sealed StaleKey Unfinished Shortfall ReadOnly Erased Unconfirmed Full Quota Plan Corrupt
        Coding Task .. }
    fields! { Goal: data parity tolerate tolerate_zones budget nodes }
    methods! { Goal: wish }
    methods! { Home: at init key_file keys locate network }
    methods! { Operator: add_ttp approve ban charter connect drain drained inspect members overview
        profiles rebalance register remove_ttp resume session set_quota set_terms ttps vaults
        withdraw withdraw_ttp }
    methods! { Vault: begin catalogue client code commits create_twin current delete descriptor
        discard_twin erased_after extents get goal id is_own key name old_copies outlook placement
        prepare_tokens prepare_tokens_for prune put put_with read_log recode remove rename
        report_faults restore_version revoke right roll_back session set_standby share share_file
        shares standby status steer switch switch_to take_skipped twin undo_removal view }
    let _ = || Vault::append_stream(any(), any::<&mut &[u8]>(), any(), any());
    let _ = || Vault::splice(any(), any::<&mut &[u8]>(), any(), any(), any(), any());
    let _ = || Vault::cat(any(), any(), any(), any(), any::<&mut Vec<u8>>(), any());
    let _ = || Vault::put_stream(any(), any::<&mut &[u8]>(), any(), any());
}
{
    use shardkeep::audit::{Audit, Handover};
    fields! { Audit: report .. }
    methods! { Audit: confirm_repairs traffic }
}
{
    use shardkeep::catalogue::{Attributes, Catalogue, Entry, Item, LogEntry, Pruned, Retention,
        Transaction, Update, VaultPath, Version, Walk};
    methods! { Attributes: now }
    fields! { Catalogue: view .. }
    methods! { Catalogue: current entry find require vault versions walk }
    variants! { Entry: File Folder Symlink Deleted }
    methods! { Entry: attributes content is_deleted is_folder kind size }
    fields! { Item: path version rivals }
    methods! { Item: entry is_conflict }
    fields! { LogEntry: id author time bytes checkpoint readable }
    fields! { Pruned: versions stripes repacked written freed }
    fields! { Retention: last within abandoned_after }
    methods! { Transaction: commit commit_if_large delete make_parents set }
    fields! { Update: path version replaces }
    methods! { VaultPath: as_bytes is_root join name names parent parse within }
    fields! { Version: id time entry }
    methods! { Version: conflicts }
    methods! { Walk: next next_raw }
}
{
    use shardkeep::content::{Content, Extent, Piece, Reader};
    methods! { Content: size slice }
    fields! { Extent: piece level skip len }
    methods! { Extent: is_whole_piece }
    fields! { Piece: stripe at len key hash }
    methods! { Reader: new push take }
}
{
    use shardkeep::overview::{NodeRow, Overview, Space};
    fields! { NodeRow: id state reason draining version }
    methods! { NodeRow: is_live }
    fields! { Overview: network ttp_error ttps nodes space versions vaults }
    fields! { Space: size free }
}
{
    use shardkeep::sharing::{Contacts, Revocation, Share};
    methods! { Contacts: MAX_NAME add all id_of load name_of remove }
    fields! { Revocation: had_access fresh_keys unconfirmed old_copies standby_pending }
    fields! { Share: user right file }
}
{
    use shardkeep::transfer::{Excludes, Notice, Progress, PutOptions, Step, Totals, size_of};
    methods! { Excludes: add }
    variants! { Notice: Warning Failure }
    fields! { Progress: total .. }
    methods! { Progress: totals }
    let _ = || Progress::with_listener(|_| ());
    fields! { PutOptions: delete dry_run excludes }
    fields! { Step: removes path is_folder }
    fields! { Totals: files bytes unchanged sent deleted failed }
}
{
    use shardkeep::ttps::{TtpReport, read_root, recover};
    fields! { TtpReport: key role node address }
    methods! { TtpReport: state }
}
{
    use shardkeep::twin::{Keeper, Kept, Standby, Trigger, Triggers};
    methods! { Keeper: new round }
    fields! { Kept: trigger bytes }
    fields! { Standby: id copied backlog_commits backlog_bytes backlog_is_larger }
    variants! { Trigger: Revocation Backlog Delay Idle }
    fields! { Triggers: backlog delay idle }
    methods! { Triggers: NOW }
}
{
    use shardkeep::vault::{NodeState, NodeStatus, Outlook, SlotNumber, Status, Vault, View};
    variants! { NodeState: Healthy CatchingUp Repairing Unreachable Evicted }
    fields! { NodeStatus: id state reason full terms slots lacking bytes repair_read repair_written
        compared damaged scrubbed .. }
    fields! { Outlook: groups policy cost zones_tolerated breaches durability assumptions quota }
    fields! { SlotNumber: group slot }
    fields! { Status: name id data parity epoch healthy writable losses_tolerated stripes
        repair_pending nodes standby old_copies }
    fields! { View: frontier access .. }
    methods! { View: generation heads height }
}
{
    use shardkeep_testnet::{Machine, NodeRow, Testnet, USERS, find_program};
    fields! { Machine: name dir }
    methods! { Machine: addresses config_file corrupt data_dir id is_ttp kill log monitor pause pid
        place power_off resume shard_files stop tpm ttp_folder wipe }
    let _ = || Machine::configure(any(), |_| ());
    fields! { NodeRow: name id pid data_dir monitor state reason }
    fields! { Testnet: dir firmware .. }
    methods! { Testnet: add_ttp boot create create_with_ttps down home install leader machine
        machines members nodes open roles set_terms start status timers ttp_key ttp_keys ttps up }
}
{
    use shardkeep_testnet::chaos::{NODES, Placements, Report, TTPS, Violation, run, timers};
    fields! { Placements: violations .. }
    methods! { Placements: await_agreement collect new }
    fields! { Report: seed faults placements writes failed_writes reads failed_reads pruned
        revocations violations }
    variants! { Violation: Forked Wrong Stale Lost Served }
}
{
    use shardkeep_testnet::estate::{zones};
}
{
    use shardkeep_testnet::firmware::{BOOT_PCR, Firmware};
    fields! { Firmware: release banks kernel }
    methods! { Firmware: boot load measure profile tamper }
}
{
    use shardkeep_testnet::hosts::{Host, INTERFACE, Lan, Link, Nat};
    methods! { Host: add_address drop_arriving dropped namespace remove_address set }
    let _ = || Host::command(any(), "");
    let _ = || Host::enter(any(), || Ok(()));
    methods! { Lan: distant_host host host_behind new }
    fields! { Link: round_trip bytes_per_second }
    variants! { Nat: KeepsPorts RandomPorts }
}
{
    use shardkeep_testnet::kernel::{DAEMON, Entry, Kernel, Template};
    fields! { Entry: pcr template name digest }
    fields! { Kernel: template hash aggregated pads }
    methods! { Kernel: aggregate log_entry measure start_up }
    let _ = || Kernel::file(any(), "", any());
    variants! { Template: Ima Ng NgV2 Sig Buf }
}
{
    use shardkeep_testnet::swtpm::{Swtpm};
    methods! { Swtpm: at config connect dir event_log ima_log pid start stop }
}
{
    use shardkeep_testnet::vendor::{Vendor};
    methods! { Vendor: manufacture manufacture_with open roots }
}
};
