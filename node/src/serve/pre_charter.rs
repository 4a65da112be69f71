//! What an appliance answers before it has a charter. The first machines of a network have nobody
//! to learn one from, so the operator brings it, and only then can their orders be checked.

use std::sync::Arc;

use bytes::Bytes;
use shardkeep_protocol::{
    directory::Directory,
    id::{NetworkId, Nonce},
    net::{Caller, Frame, FrameError},
    signed::SigningKey,
    wire::{
        Denial, Op, Reply,
        added::{
            AddedOp, AddedReply,
            appliance::{ApplianceOp, ApplianceReply},
        },
    },
};
use tokio::sync::mpsc;

use super::{Opened, open, sign};
use crate::appliance::Appliance;

pub struct PreCharterServer {
    key: SigningKey,
    network: NetworkId,
    appliance: Arc<Appliance>,
    found: mpsc::Sender<Directory>,
}

impl PreCharterServer {
    /// The receiver gets the first charter that anyone brings.
    pub fn new(caller: &Caller, appliance: Arc<Appliance>) -> (Self, mpsc::Receiver<Directory>) {
        let (found, receiver) = mpsc::channel(1);
        let server = Self {
            key: caller.key.clone(),
            network: caller.network,
            appliance,
            found,
        };
        (server, receiver)
    }

    /// It checks no signer: a status is public, and a charter has the root's signature.
    pub(super) fn answer(&self, frame: Result<Frame, FrameError>) -> Frame {
        let deny = |nonce, denial| sign::<Reply>(&self.key, nonce, Err(denial));
        let head = match open(frame) {
            Ok(Opened::First(request, _)) if request.network != self.network => {
                deny(request.nonce, Denial::Misdirected)
            }
            Ok(Opened::Added(request)) if request.network != self.network => {
                deny(request.nonce, Denial::Misdirected)
            }
            Ok(Opened::First(request, _)) => {
                let request = request.into_value();
                sign(&self.key, request.nonce, self.learn(request.op))
            }
            Ok(Opened::Added(request)) => match request.op {
                AddedOp::Appliance(ApplianceOp::Status) => {
                    let status = ApplianceReply::Status(self.appliance.status().into());
                    sign(&self.key, request.nonce, Ok(AddedReply::Appliance(status)))
                }
                _ => deny(request.nonce, Denial::NotAdmitted),
            },
            Err(denial) => deny(Nonce::default(), denial),
        };
        Frame {
            head: head.into(),
            body: Bytes::new(),
        }
    }

    fn learn(&self, op: Op) -> Result<Reply, Denial> {
        let Op::Learn(mut news) = op else {
            return Err(Denial::NotAdmitted);
        };
        news.truncate(1);
        let directory = Directory::from_news(self.network, news).ok_or(Denial::NotAdmitted)?;
        let _ = self.found.try_send(directory);
        Ok(Reply::Done)
    }
}
