//! Running a gateway for a long time: restarts, upgrades, systemd, secrets and packages.

mod certificates;
mod load;
mod manual;
mod packages;
mod secrets;
mod systemd;
mod upgrade;
