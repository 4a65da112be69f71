//! The Shardkeep client library and command.
