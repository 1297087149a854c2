//! The promise under faults, checked on recorded histories.
