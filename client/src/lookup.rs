//! Finding the vault that a user means by a name or an id.
//!
//! The user's own vaults come first, and an id comes before a name that another user chose. The
//! first use of a name binds it to one owner. From then on no other owner's vault is even asked.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures::{
    StreamExt,
    future::{BoxFuture, join_all},
    stream::FuturesUnordered,
};
use shardkeep_protocol::{
    cipher::Secret,
    id::{UserId, VaultId},
    placement::{Descriptor, Placement},
    policy::Policy,
    stripe::Code,
    text,
};
use tokio::time::{Instant, timeout, timeout_at};

use crate::{
    Error, Result,
    connection::{Account, is_valid_name},
    home::{Contacts, Names},
    log::Log,
};

/// How long a vault that the user may never have heard of can hold up a command.
const BRIEFLY: Duration = Duration::from_secs(3);
/// How long a name's first use waits while no vault has answered to it.
const FIRST_USE: Duration = Duration::from_secs(12);

/// Whether `typed` is the start of `id`, and long enough to count as that.
fn starts_id(typed: &str, id: VaultId) -> bool {
    typed.len() >= 8 && id.to_string().starts_with(typed)
}

/// Whether `vault` could be named `typed`. The length of a name is public, and the name is not.
fn fits(typed: &str, vault: &Descriptor) -> bool {
    vault.name.len() == Secret::new([0; 32]).seal(b"", typed.as_bytes()).len()
}

/// Whether the user has a right on it, by the log as last read.
fn is_shared_with_user(log: &Log) -> bool {
    (log.view().access).allows_anything(log.account().keys().id())
}

/// This vault, unless its nodes refuse the user. If too few answer, what was seen last stands.
async fn if_shared(log: Log) -> Result<Option<Log>> {
    match log.read_log().await {
        Err(Error::NoAccess(_)) => Ok(None),
        Err(error) if !is_shared_with_user(&log) => Err(error),
        _ => Ok(is_shared_with_user(&log).then_some(log)),
    }
}

/// The user's own vaults and those shared with them, by name.
pub(crate) fn vaults(account: &Account) -> BoxFuture<'_, Vec<Log>> {
    Box::pin(async move {
        let names = Names::load(account.home()).unwrap_or_default();
        let known = BTreeSet::from_iter(names.owners.into_values());
        let vaults = named(account, |_| true).into_iter().map(|vault| {
            let limit = match known.contains(&vault.descriptor().owner) {
                true => Duration::MAX,
                false => 2 * BRIEFLY,
            };
            async move {
                if vault.is_own() {
                    return Some(vault);
                }
                match timeout(limit, if_shared(vault.clone())).await {
                    Ok(outcome) => outcome.ok().flatten(),
                    Err(_) => is_shared_with_user(&vault).then_some(vault),
                }
            }
        });
        let mut vaults: Vec<_> = join_all(vaults).await.into_iter().flatten().collect();
        vaults.sort_by_cached_key(|vault| (!vault.is_own(), vault.name()));
        note_listed(account, &vaults);
        vaults
    })
}

/// Remembers whose vaults the user is shown. A home that cannot be written can still show them.
fn note_listed(account: &Account, vaults: &[Log]) {
    let mut listed = Vec::from_iter(
        vaults
            .iter()
            .map(|vault| (vault.name(), vault.descriptor().owner)),
    );
    listed.retain(|(name, _)| is_valid_name(name));
    let _ = Names::update(account.home(), |names| {
        (listed.iter()).for_each(|(name, owner)| names.note_listed(name, *owner));
    });
}

/// The vault with this name, or whose id starts with it. The user's own come first. A name that
/// has meant one owner's vault means no other's until [`use_vault`] says so.
pub(crate) fn open<'a>(account: &'a Account, name: &'a str) -> BoxFuture<'a, Result<Log>> {
    Box::pin(async move {
        if let Ok(Some(vault)) = find_known(account, name).await {
            return Ok(vault);
        }
        account.link().refresh(&[]).await;
        match find_known(account, name).await? {
            Some(vault) => Ok(vault),
            None if name.parse::<VaultId>().is_ok() => Err(Error::NoVault(name.to_owned())),
            None => find_new(account, name).await,
        }
    })
}

/// Whether `name` has been used in this home, and so means one owner's vault already.
pub(crate) fn knows_name(account: &Account, name: &str) -> bool {
    Names::load(account.home()).is_ok_and(|names| names.owners.contains_key(name))
}

/// Makes the name of the vault whose id starts with `id` mean that vault in this home.
pub(crate) async fn use_vault(account: &Account, id: &str) -> Result<Log> {
    account.link().refresh(&[]).await;
    let Some(vault) = only(account, id, named(account, |v| starts_id(id, v.id())))? else {
        return Err(Error::invalid(format!(
            "`{}` is not the id of a vault that you can use; `shardkeep vault list` shows the ids",
            text::line(id)
        )));
    };
    let vault = if_shared(vault).await?.ok_or(Error::NoAccess("use"))?;
    let name = vault.name();
    if own_named(account, &name).is_some_and(|v| v.id() != vault.id()) {
        return Err(Error::invalid(format!(
            "`{}` is the name of a vault of your own; call the other by its id, {}",
            text::line(&name),
            vault.id().short()
        )));
    }
    Names::update(account.home(), |names| {
        names.bind(&name, vault.descriptor().owner)
    })?;
    Ok(vault)
}

/// Notes that `name` means a vault of the user's own, so that it means no other once that is
/// gone. Where that cannot be written, the deleted vault's descriptor shows as much.
fn bind_own(account: &Account, name: &str) {
    let _ = Names::update(account.home(), |names| {
        names.bind(name, account.keys().id())
    });
}

/// The `wanted` ones of the copies that go by their names.
fn named(account: &Account, wanted: impl Fn(&Descriptor) -> bool) -> Vec<Log> {
    let placements = account.placements().into_iter();
    let open = |placement: Arc<Placement>| Log::new(account.clone(), placement);
    placements.filter(|p| wanted(&p.vault)).map(open).collect()
}

fn own_named(account: &Account, name: &str) -> Option<Log> {
    named(account, |vault| is_own_named(account, vault, name)).pop()
}

fn is_own_named(account: &Account, vault: &Descriptor, name: &str) -> bool {
    vault.owner == account.keys().id() && account.own_name(vault).as_deref() == Some(name)
}

/// The vault that `typed` means, if that takes no new binding.
async fn find_known(account: &Account, typed: &str) -> Result<Option<Log>> {
    let by_id = |owner| named(account, |v| v.owner == owner && starts_id(typed, v.id()));
    let own = match own_named(account, typed) {
        None => only(account, typed, by_id(account.keys().id()))?,
        named => named,
    };
    let id = typed.parse::<VaultId>().ok();
    if own.is_some() {
        if id.is_none() {
            bind_own(account, typed);
        }
        return Ok(own);
    }
    let candidates = match id {
        Some(id) => named(account, |vault| vault.id() == id),
        None => match Names::load(account.home())?.owners.get(typed) {
            Some(&owner) if owner != account.keys().id() => {
                match only(account, typed, by_id(owner))? {
                    Some(vault) => vec![vault],
                    None => named(account, |vault| vault.owner == owner && fits(typed, vault)),
                }
            }
            _ => return Ok(None),
        },
    };
    let mut asked = FuturesUnordered::from_iter(candidates.into_iter().map(if_shared));
    let mut failure = None;
    while let Some(outcome) = asked.next().await {
        match outcome {
            Ok(Some(vault)) if vault.goes_by(typed) => return Ok(Some(vault)),
            Ok(_) => {}
            Err(error) => failure = Some(error),
        }
    }
    failure.map_or(Ok(None), Err)
}

/// Binds `typed` to the one owner whose vault it can mean.
async fn find_new(account: &Account, typed: &str) -> Result<Log> {
    let (names, copies) = (Names::load(account.home())?, descriptors(account));
    let is_id = copies.iter().any(|vault| starts_id(typed, vault.id()));
    let may_be_meant = |vault: &Descriptor| match is_id {
        true => starts_id(typed, vault.id()),
        false => fits(typed, vault),
    };
    let bound = names.owners.get(typed).copied();
    let is_other = |owner| owner != account.keys().id() && Some(owner) != bound;
    let candidates = named(account, |vault| {
        is_other(vault.owner) && may_be_meant(vault)
    });
    let wait = if bound.is_some() { BRIEFLY } else { FIRST_USE };
    let shared = ask_all(typed, candidates, wait).await;
    let found = Vec::from_iter(shared.iter().filter(|v| v.goes_by(typed)).cloned());
    if found.len() > 1 {
        note_listed(account, &found);
    }
    let vault = only(account, typed, found)?;
    let vault = vault.ok_or_else(|| Error::NoVault(typed.to_owned()))?;
    let owner = vault.descriptor().owner;

    // The vaults of other owners that have not told their names: deleted, revoked or down.
    let has_told = |copy: &Descriptor| {
        let mut told = shared.iter().map(Log::descriptor);
        told.any(|told| (told.owner, told.name_tag) == (copy.owner, copy.name_tag))
    };
    let mut rivals = copies;
    rivals.retain(|copy| copy.owner != owner && may_be_meant(copy) && !has_told(copy));
    let was_named = |copy: &&Descriptor| match is_id {
        true => Some(true),
        false => was_named(account, copy, typed, &names),
    };
    let certain = rivals.iter().find(|copy| was_named(copy) == Some(true));
    let listed = (names.listed.get(typed).into_iter().flatten()).find(|l| !is_id && **l != owner);
    if let Some(earlier) = bound.or(certain.map(|copy| copy.owner)).or(listed.copied()) {
        return Err(rebinding(account, typed, "meant", earlier, &vault));
    }
    let possible = rivals.iter().find(|copy| was_named(copy).is_none());
    let doubt =
        possible.map(|copy| rebinding(account, typed, "may have meant", copy.owner, &vault));
    let bind = |names: &mut Names| {
        if !names.owners.contains_key(typed) {
            names.bind(typed, owner);
        }
    };
    // A home that keeps no record of its names cannot rule the possibility out.
    match doubt {
        Some(doubt) if names.recovered => return Err(doubt),
        Some(doubt) => Names::update(account.home(), bind).map_err(|_| doubt)?,
        None => drop(Names::update(account.home(), bind)),
    }
    // Another command may have bound it meanwhile.
    match Names::load(account.home())?.owners.get(typed) {
        Some(&first) if first != owner => Err(rebinding(account, typed, "meant", first, &vault)),
        _ => Ok(vault),
    }
}

/// Whether the user knew `copy`, which cannot be asked, as `typed`. `None` if nothing tells.
fn was_named(account: &Account, copy: &Descriptor, typed: &str, names: &Names) -> Option<bool> {
    if copy.owner == account.keys().id() {
        return Some(is_own_named(account, copy, typed));
    }
    let placement = account.session().directory().placement(copy.id());
    if let Some(cached) = placement.map(|placement| Log::new(account.clone(), placement)) {
        return is_shared_with_user(&cached).then(|| cached.name() == typed);
    }
    // It has been erased. If it was opened here under no recorded name, it was before the record
    // began.
    let log = account.home().cache_file(&format!("{}.log", copy.id()));
    let bound = names.owners.iter().filter(|(_, o)| **o == copy.owner);
    let listed = names.listed.iter().filter(|(_, o)| o.contains(&copy.owner));
    let mut recorded = bound
        .map(|(name, _)| name)
        .chain(listed.map(|(name, _)| name));
    let is_recorded = recorded.any(|name| fits(name, copy));
    (log.is_some_and(|log| log.exists()) && !is_recorded).then_some(true)
}

/// Every copy that the user owns or was invited to, as far as the swarm still tells of it.
fn descriptors(account: &Account) -> Vec<Descriptor> {
    let directory = account.session().directory();
    let describe = |id| match directory.placement(id) {
        Some(placement) => Some(placement.vault.clone()),
        None => directory.order_to_erase(id).map(|(vault, _)| vault),
    };
    let ids = directory.vaults_of(account.keys().id());
    ids.filter_map(describe).collect()
}

fn only(account: &Account, typed: &str, mut found: Vec<Log>) -> Result<Option<Log>> {
    if found.len() <= 1 {
        return Ok(found.pop());
    }
    let is_id = found.iter().all(|vault| starts_id(typed, vault.id()));
    let describe = |vault: &Log| match is_id {
        true => format!(
            "{} of {}",
            vault.id(),
            describe_user(account, vault.descriptor().owner)
        ),
        false => format!(
            "{:?} of {}",
            vault.id(),
            describe_user(account, vault.descriptor().owner)
        ),
    };
    Err(Error::invalid(format!(
        "several vaults are named `{}`; use an id, or choose one with `shardkeep vault use ID`: {}",
        text::line(typed),
        Vec::from_iter(found.iter().map(describe)).join(", ")
    )))
}

fn rebinding(account: &Account, typed: &str, meant: &str, earlier: UserId, now: &Log) -> Error {
    let earlier = match earlier == account.keys().id() {
        true => "your own".into(),
        false => describe_user(account, earlier),
    };
    Error::invalid(format!(
        "`{name}` {meant} a vault of {earlier}, and no vault named `{name}` of that owner is open to you now. \
         One of {} is; if you mean that, call it {id}, or run `shardkeep vault use {id}`",
        describe_user(account, now.descriptor().owner),
        name = text::line(typed),
        id = match starts_id(typed, now.id()) {
            true => now.id().to_string(),
            false => now.id().short(),
        },
    ))
}

/// The name of `user` among the contacts, or else the start of their id.
pub(crate) fn describe_user(account: &Account, user: UserId) -> String {
    let contacts = Contacts::load(account.home()).ok();
    let name = contacts.as_ref().and_then(|all| all.name_of(user));
    name.map_or(format!("sk1{user:?}"), text::line)
}

pub(crate) async fn create_vault(
    account: &Account,
    name: &str,
    code: Code,
    policy: Option<Policy>,
) -> Result<Log> {
    let placement = account
        .create(account.describe(name, code)?, policy)
        .await?;
    bind_own(account, name);
    Ok(Log::new(account.clone(), placement))
}

/// Those of `candidates` that are shared with the user and say so within `wait`, or soon after the
/// first that goes by `typed`.
async fn ask_all(typed: &str, candidates: Vec<Log>, wait: Duration) -> Vec<Log> {
    let mut asked = FuturesUnordered::from_iter(candidates.into_iter().map(if_shared));
    let (mut end, mut shared) = (Instant::now() + wait, Vec::new());
    while let Ok(Some(outcome)) = timeout_at(end, asked.next()).await {
        if let Ok(Some(vault)) = outcome {
            if vault.goes_by(typed) {
                end = end.min(Instant::now() + BRIEFLY);
            }
            shared.push(vault);
        }
    }
    shared
}
