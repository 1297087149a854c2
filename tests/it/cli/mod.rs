//! The command line.

mod check;
mod clients;
mod init;
mod mistakes;
