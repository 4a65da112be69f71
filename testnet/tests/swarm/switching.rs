//! A switch happens only to a copy that has been proved whole.
