//! Reaching a network. A `Link` is the session, which users and operators both have. An `Account` adds
//! one user's keys and home.

mod account;
mod link;

pub(crate) use self::{
    account::{Account, is_valid_name},
    link::Link,
};
