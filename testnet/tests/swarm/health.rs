//! Health is checked, not remembered.
