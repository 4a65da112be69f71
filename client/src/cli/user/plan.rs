//! `plan`, and the flags with which `vault create` and `vault replan` ask for a plan.

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::{Args, value_parser};
use serde::Serialize;
use serde_json::json;
use shardkeep::{Client, Goal};
use shardkeep_protocol::{
    network::Timers,
    plan::{
        Chart, Choice, MAX_NODES, Market, Plan, Requirements, Seat, Share,
        durability::{Array, Assumptions, Estimate},
    },
    policy::{Policy, Tier},
    stripe::Code,
};

use super::{
    connect,
    estimate::{self, Assume},
};
use crate::cli::output::{self, counted};

/// What durability is estimated for when no size is given.
const ASSUMED_SIZE: u64 = 1_000_000_000_000;

#[derive(Args)]
pub struct Wants {
    /// Data shards in a stripe; any K shards restore it [default: 4]
    #[arg(long, value_name = "K", value_parser = value_parser!(u8).range(1..=64))]
    data: Option<u8>,
    /// Parity shards in a stripe; any M can be lost [default: the plan's, or 2 without a plan]
    #[arg(long, value_name = "M", value_parser = value_parser!(u8).range(1..=64))]
    parity: Option<u8>,
    /// Plan to survive the loss of any X nodes [default: 1]
    #[arg(long, value_name = "X")]
    tolerate: Option<u8>,
    /// Plan to survive the loss of any Z whole zones
    #[arg(long, value_name = "Z")]
    tolerate_zones: Option<u8>,
    /// Take the best plan that costs at most B
    #[arg(long, value_name = "B")]
    budget: Option<u64>,
    /// Take the plan with N nodes
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(2..=128))]
    nodes: Option<u8>,
}

impl Wants {
    /// The code of a new vault, and its policy if a plan was asked for.
    pub async fn settle(&self, client: &Client) -> Result<(Code, Option<Policy>)> {
        let goal = self.over(Goal::default());
        if self.budget.is_none() && [self.tolerate, self.tolerate_zones, self.nodes] == [None; 3] {
            let parity = goal.parity.unwrap_or(Code::default().parity() as u8);
            return Ok((Code::new(goal.data, parity)?, None));
        }
        let (code, policy) = client.plan(&goal).await?;
        Ok((code, Some(policy)))
    }

    /// These wants, with `base` for what they leave out.
    pub fn over(&self, base: Goal) -> Goal {
        Goal {
            data: self.data.unwrap_or(base.data),
            parity: self.parity.or(base.parity),
            tolerate: self.tolerate.unwrap_or(base.tolerate),
            tolerate_zones: self.tolerate_zones.unwrap_or(base.tolerate_zones),
            budget: self.budget.or(base.budget),
            nodes: self.nodes.or(base.nodes),
        }
    }
}

#[derive(Args)]
#[command(after_help = "Examples:
  shardkeep plan --size 2TB --tolerate 2 --budget 400
  shardkeep plan --size 240 --block 60 --tier gold:100:5 --tier silver:60:3 --tier bronze:30:2")]
pub struct Command {
    /// How much is to be stored, such as 10G, 10GiB or 1.5TB
    #[arg(long, value_parser = estimate::size)]
    size: Option<u64>,
    /// Cut it into parts of this size, instead of into K parts
    #[arg(long, value_name = "SIZE", value_parser = estimate::size, requires = "size", conflicts_with = "data")]
    block: Option<u64>,
    #[command(flatten)]
    wants: Wants,
    /// End the chart at N nodes [default: K+1 with --block, else where each node holds one part]
    #[arg(long, value_name = "N", conflicts_with = "nodes")]
    max_nodes: Option<usize>,
    /// Plan offline, with any number of nodes of this tier; repeat it for more
    #[arg(long = "tier", value_name = "NAME:PRICE:VALUE", num_args = 1..)]
    tiers: Vec<Tier>,
    /// Offline: the number of zones, each of which has every tier
    #[arg(long, value_name = "COUNT", default_value_t = 3, requires = "tiers", value_parser = value_parser!(u8).range(1..))]
    zones: u8,
    #[command(flatten)]
    assume: Assume,
}

#[derive(Serialize)]
struct Row<'a> {
    #[serde(flatten)]
    plan: &'a Plan,
    layout: Vec<Share>,
    /// Parity as a part of the data.
    overhead: f64,
    durability: Estimate,
}

impl Command {
    fn wish(&self) -> Requirements {
        let (goal, size) = (self.wants.over(Goal::default()), self.size.unwrap_or(0));
        let mut wish = goal.wish();
        wish.part = wish.part.max(size.div_ceil(wish.data as u64));
        if let Some(block) = self.block {
            let parts = usize::try_from(size.div_ceil(block)).unwrap_or(usize::MAX);
            (wish.data, wish.part) = (parts.max(2), block);
            if goal.parity.is_none() {
                wish.parity = 1..=usize::MAX;
            }
            if goal.nodes.is_none() {
                let short = wish.data.max(wish.tolerate).saturating_add(1);
                wish.nodes = 1..=if wish.tolerate_zones > 0 {
                    MAX_NODES
                } else {
                    short
                };
            }
        }
        if let Some(most) = self.max_nodes {
            wish.nodes = 1..=most;
        }
        wish
    }

    fn tier_market(&self) -> Result<Market> {
        let zoned = self.wants.tolerate_zones > Some(0);
        let zones = (1..=if zoned { self.zones } else { 1 }).map(|number| match zoned {
            true => format!("z{number}"),
            false => "any".into(),
        });
        for (index, tier) in self.tiers.iter().enumerate() {
            let is_first = self.tiers[..index].iter().all(|t| t.name != tier.name);
            ensure!(is_first, "the tier `{}` is given twice", tier.name);
        }
        let terms = zones.flat_map(|zone| self.tiers.iter().map(move |tier| tier.in_zone(&zone)));
        Ok(Market::of_tiers(terms))
    }

    fn row<'a>(&self, plan: &'a Plan, wish: &Requirements, given: &Assumptions) -> Row<'a> {
        let size = self.size.unwrap_or(ASSUMED_SIZE);
        let array = Array {
            disks: plan.nodes,
            neighbours: plan.nodes - 1,
            tolerate: wish.tolerate.max(plan.parity / plan.each()),
            bytes: (size.div_ceil(plan.data as u64)).saturating_mul(plan.each() as u64),
        };
        let backlog = self.assume.backlog.map(|b| b.0 as f64 / size as f64);
        Row {
            plan,
            layout: plan.layout(),
            overhead: plan.parity as f64 / plan.data as f64,
            durability: given.risk(&array, backlog).estimate(),
        }
    }
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    let (market, timers) = if command.tiers.is_empty() {
        let client = connect().await?;
        (client.market().await?, client.session().timers())
    } else {
        (command.tier_market()?, Timers::default())
    };
    let (wish, given) = (command.wish(), command.assume.assumptions(timers.replace));
    let chart = Chart::new(&wish, &market)?;
    let row = |plan| command.row(plan, &wish, &given);
    let rows: Vec<_> = chart.plans.iter().map(row).collect();
    let choice = chart.choose(command.wants.budget);
    if json {
        let best = choice.as_ref().ok().map(|choice| {
            let Choice { plan, .. } = choice;
            json!({
                "nodes": plan.nodes, "data": plan.data, "parity": plan.parity, "cost": choice.cost,
                "value": choice.value, "seats": choice.seats, "proven": choice.proven,
            })
        });
        let least = rows.iter().map(|row| row.plan.cost_min).min();
        let all =
            json!({ "plans": rows, "best": best, "least_budget": least, "assumptions": given });
        output::json(&all)?;
        return Ok(choice.map(drop)?);
    }
    show_chart(&rows)?;
    let size = ByteSize(command.size.unwrap_or(ASSUMED_SIZE));
    let assuming = estimate::assuming(&given);
    output::line(format!("\nDurability is for {size}, with {assuming}."))?;
    show_choice(&choice?, command.wants.budget)
}

fn show_chart(rows: &[Row]) -> Result<()> {
    let line = |row: &Row| {
        let share = |s: &Share| format!("{} x {}+{}", s.nodes, s.data, s.parity);
        let plan = row.plan;
        [
            plan.nodes.to_string(),
            format!("{}+{}", plan.data, plan.parity),
            row.layout.iter().map(share).collect::<Vec<_>>().join(", "),
            format!("{:.0}%", 100.0 * row.overhead),
            format!("{}-{}", plan.cost_min, plan.cost_max),
            format!("{}-{}", plan.value_min, plan.value_max),
            estimate::years(&row.durability),
            estimate::yearly(&row.durability),
        ]
    };
    let header = [
        "NODES",
        "CODE",
        "DATA+PARITY ON EACH",
        "OVERHEAD",
        "COST",
        "VALUE",
        "TIME TO LOSS",
        "LOSS/YEAR",
    ];
    output::table(header, rows.iter().map(line))
}

fn show_choice(choice: &Choice, budget: Option<u64>) -> Result<()> {
    let Choice {
        plan, cost, value, ..
    } = choice;
    output::line(format!(
        "\n{}{}: {}+{} on {}, cost {cost}, value {value}",
        if choice.proven { "Best" } else { "Best found" },
        budget.map_or(String::new(), |budget| format!(" within {budget}")),
        plan.data,
        plan.parity,
        counted(plan.nodes as u64, "node"),
    ))?;
    let is_alike = |a: &Seat, b: &Seat| (a.id, &a.terms, a.parts) == (b.id, &b.terms, b.parts);
    let line = |seats: &[Seat]| {
        let (seat, any) = (&seats[0], counted(seats.len() as u64, "node"));
        let [zone, tier] = output::terms(Some(&seat.terms));
        [
            seat.id.map_or(any, |id| id.short()),
            zone,
            tier,
            seat.parts.to_string(),
        ]
    };
    let header = ["NODE", "ZONE", "TIER", "PARTS"];
    output::table(header, choice.seats.chunk_by(is_alike).map(line))
}
