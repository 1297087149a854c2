//! Running a gateway for a long time: restarts, upgrades, systemd, secrets and packages.

mod certificates;
mod load;
mod man_pages;
mod packages;
mod secrets;
mod shipped;
mod stderr;
mod systemd;
mod upgrade;
