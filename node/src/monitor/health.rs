//! Whether a node is doing its job. One that is full, or has lost its TTP, still serves, and so does.

use crate::node::Node;

/// `node` is `None` until it has found its network. The error says what is wrong.
pub fn check(node: Option<&Node>) -> Result<(), String> {
    let node = node.ok_or("no node of the network answers yet")?;
    if !node.config.storage.enabled {
        return match node.ttp.as_ref().map(|ttp| ttp.role()) {
            Some(role) if !role.is_serving() => Err(format!("this TTP is {role}")),
            _ => Ok(()),
        };
    }
    let holder = node.holder.get().filter(|_| node.membership.is_admitted());
    let holder = holder.ok_or("it is not admitted; its log and `shardkeep status` say why")?;
    let member = node.session.member(holder.id);
    member.map_err(|why| format!("it is not a member: {why}"))?;
    match is_listed(node) {
        true => Ok(()),
        false => Err("it is not on the ready list".into()),
    }
}

/// Whether the latest ready list names this run of the node.
pub fn is_listed(node: &Node) -> bool {
    let (directory, own) = (
        node.session.directory(),
        node.session.caller.endpoint.peer(),
    );
    let listing = || directory.ready_list()?.members.get(&node.holder.get()?.id);
    listing().is_some_and(|listing| listing.peer == own)
}
