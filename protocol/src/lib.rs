//! Formats, checks and rules that Shardkeep nodes and clients share.
