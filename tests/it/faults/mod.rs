//! The promise under faults. Each test puts gateways under load, breaks something, mends it, and checks all that
//! was recorded meanwhile.

mod kit;

mod checker;
mod clock;
mod counterparts;
mod crashes;
mod damage;
mod descriptors;
mod disk;
mod partitions;
mod pauses;
