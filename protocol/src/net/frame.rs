//! One message on a stream: two lengths, an encoded head, and a raw body.
//!
//! Lengths come first and are checked before anything is allocated. They also tell a whole message
//! from a dropped stream, which QUIC does not.

use std::io;

use bytes::Bytes;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::limits::{MAX_BODY, MAX_HEAD};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Frame {
    pub head: Bytes,
    pub body: Bytes,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum FrameError {
    #[error("the frame's {part} has {size} bytes, over the limit of {limit}")]
    TooLarge {
        part: &'static str,
        size: usize,
        limit: usize,
    },
    #[error("the stream ended before the frame did")]
    Truncated,
    #[error("{0}")]
    Io(String),
}

impl From<io::Error> for FrameError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Truncated,
            _ => Self::Io(error.to_string()),
        }
    }
}

/// Progress is reported after each step of this many bytes.
const STEP: usize = 128 << 10;

/// The checked lengths that open a frame.
pub(super) struct Lengths {
    head: usize,
    body: usize,
}

impl Lengths {
    fn new(head: usize, body: usize) -> Result<Self, FrameError> {
        for (part, size, limit) in [("head", head, MAX_HEAD), ("body", body, MAX_BODY)] {
            if size > limit {
                return Err(FrameError::TooLarge { part, size, limit });
            }
        }
        Ok(Self { head, body })
    }

    pub(super) async fn read(from: &mut (impl AsyncRead + Unpin)) -> Result<Self, FrameError> {
        let mut lengths = [[0; 4]; 2];
        from.read_exact(lengths.as_flattened_mut()).await?;
        let [head, body] = lengths.map(|length| u32::from_le_bytes(length) as usize);
        Self::new(head, body)
    }

    pub(super) fn total(&self) -> usize {
        self.head + self.body
    }

    pub(super) async fn read_frame(
        self,
        from: &mut (impl AsyncRead + Unpin),
        progress: impl Fn(),
    ) -> Result<Frame, FrameError> {
        let [mut head, mut body] = [self.head, self.body].map(Vec::with_capacity);
        for (part, len) in [(&mut head, self.head), (&mut body, self.body)] {
            // Each step is cleared just before it is filled, while it is in the processor's cache.
            for start in (0..len).step_by(STEP) {
                part.resize(len.min(start + STEP), 0);
                from.read_exact(&mut part[start..]).await?;
                progress();
            }
        }
        Ok(Frame {
            head: head.into(),
            body: body.into(),
        })
    }
}

impl Frame {
    pub async fn read(from: &mut (impl AsyncRead + Unpin)) -> Result<Self, FrameError> {
        Lengths::read(from).await?.read_frame(from, || {}).await
    }

    /// Writes the frame and ends the sending half of the stream.
    pub async fn write(
        &self,
        to: &mut (impl AsyncWrite + Unpin),
        progress: impl Fn(),
    ) -> Result<(), FrameError> {
        let Lengths { head, body } = Lengths::new(self.head.len(), self.body.len())?;
        let [head, body] = [head, body].map(|length| (length as u32).to_le_bytes());
        let (start, rest) = self.head.split_at(self.head.len().min(STEP));
        to.write_all(&[&head[..], &body, start].concat()).await?;
        for step in rest.chunks(STEP).chain(self.body.chunks(STEP)) {
            to.write_all(step).await?;
            progress();
        }
        Ok(to.close().await?)
    }
}

#[cfg(test)]
mod tests {
    use futures::executor::block_on;

    use super::*;

    #[test]
    fn frame_cut_anywhere_is_called_truncated() {
        let frame = Frame {
            head: (0..=255).cycle().take(700).collect(),
            body: (0..50).collect(),
        };
        let mut wire = Vec::new();
        block_on(frame.write(&mut wire, || {})).unwrap();
        assert_eq!(block_on(Frame::read(&mut &wire[..])), Ok(frame));
        for cut in 0..wire.len() {
            assert_eq!(
                block_on(Frame::read(&mut &wire[..cut])),
                Err(FrameError::Truncated)
            );
        }
    }
}
