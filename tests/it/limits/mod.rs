//! Each limit, at and past its value.
