//! Running a gateway for a long time: restarts, upgrades, systemd, secrets and packages.
