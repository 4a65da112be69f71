//! `vault replan`, and what `vault status` says of a vault's plan.

use anyhow::Result;
use serde_json::json;
use shardkeep::{Goal, Vault, status::Durability};

use crate::cli::{
    output::{self, counted, moves::follow},
    user::{estimate, interruptible, plan::Wants},
};

pub async fn run(vault: &Vault, wants: &Wants, unlimited: bool, json: bool) -> Result<()> {
    anyhow::ensure!(vault.is_own(), "only its owner can move a vault");
    let present = vault.goal();
    let goal = wants.over(Goal {
        budget: present.budget.filter(|_| !unlimited),
        ..present
    });
    let (code, policy) = vault.client().plan(&goal).await?;
    let vault = if code == vault.code() {
        vault.clone()
    } else {
        output::note(format!("copying the vault from {} to {code}", vault.code()));
        interruptible(vault.recode(code, policy)).await?
    };
    let moved = follow(async || vault.steer(policy).await).await?;
    let text = format!(
        "now {code} on {}; moved {}",
        counted(vault.placement().holders().len() as u64, "node"),
        counted(moved, "slot")
    );
    let (data, parity) = (code.data(), code.parity());
    let result = json!({ "data": data, "parity": parity, "policy": policy, "moved": moved });
    output::either(json, &result, text)
}

pub fn show(report: &Durability) -> Result<()> {
    let (groups, cost) = (counted(report.groups as u64, "group"), report.cost);
    let budget = report.policy.and_then(|policy| policy.budget);
    let budget = budget.map_or(String::new(), |budget| format!(" of a budget of {budget}"));
    let zones = counted(report.zones_tolerated as u64, "zone");
    output::line(format!(
        "\n{groups}, cost {cost}{budget}; laid out to survive the loss of {zones}"
    ))?;
    for breach in &report.breaches {
        output::line(format!(
            "off its plan: {breach}; it moves back when nodes allow"
        ))?;
    }
    if let Some(quota) = report.quota {
        output::line(quota)?;
    }
    let Some(durability) = &report.durability else {
        return Ok(());
    };
    output::line(format!(
        "mean time to data loss {}, chance of loss in a year {}\n(with {})",
        estimate::years(durability),
        estimate::yearly(durability),
        estimate::assuming(&report.assumptions)
    ))
}
