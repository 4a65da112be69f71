//! A local Shardkeep network of real daemons and software TPMs.
