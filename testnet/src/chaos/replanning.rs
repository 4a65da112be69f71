//! `vault replan`, in its two forms: moving the slots of one vault, and recoding the other.

use std::time::Duration;

use shardkeep::{Goal, Vault};

use super::{PARITY, Run, VAULTS, causes::Action};

/// The rounds of moves after which the owner stops the command.
const ROUNDS: u32 = 8;

pub(super) async fn replan(run: &Run<'_>, turn: u8) {
    let (name, data) = VAULTS[usize::from(turn % 2)];
    // The second vault takes one more data shard, and the next time goes back.
    let data = data + u8::from(turn % 4 == 1);
    let goal = Goal {
        data,
        parity: Some(PARITY),
        tolerate: PARITY,
        nodes: Some(data + PARITY),
        ..Goal::default()
    };
    let replan = async |vault: &Vault| {
        let (code, policy) = vault.client().plan(&goal).await?;
        let mut vault = vault.clone();
        if code != vault.code() {
            vault = vault.recode(code, policy).await?;
        }
        for _ in 0..ROUNDS {
            if vault.steer(policy).await?.is_over() {
                break;
            }
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
        Ok(())
    };
    let done = run.persist_in_switch(Action::Replan, name, replan).await;
    if done.is_some() {
        let note = format!("replanned {name}: {data}+{PARITY}");
        run.history.note(note);
    }
}
