//! A command does what its user meant, and loses nothing on the way.
