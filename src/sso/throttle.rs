//! Slows down guessing, by name and by address. An attempt counts as wrong until it is forgiven, so
//! sending many at once gains nothing.

use std::net::IpAddr;

use parking_lot::Mutex;
use quick_cache::unsync::Cache;

use crate::clock::Unix;
use crate::quota::client_network;

const FREE_PER_NAME: u32 = 5;
/// An office shares one address.
const FREE_PER_ADDRESS: u32 = 100;
const LONGEST_WAIT: i64 = 900;
/// One wrong attempt is forgotten after this long: for a name, and for an address.
const FADES: [i64; 2] = [3600, 60];
const CAPACITY: usize = 100_000;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Secret {
    Password,
    Code,
}

pub struct Throttle(Mutex<Counts>);

struct Counts {
    /// Names that exist are kept apart, so that a flood of others cannot push their counts out.
    users: Cache<(Secret, String), Count>,
    strangers: Cache<(Secret, String), Count>,
    addresses: Cache<IpAddr, Count>,
}

#[derive(Clone, Copy, Default)]
struct Count {
    wrong: u32,
    last: Unix,
    /// Fading is counted from here, so that steady attempts do not hold it up.
    faded: Unix,
}

impl Default for Throttle {
    fn default() -> Self {
        Self(Mutex::new(Counts {
            users: Cache::new(CAPACITY),
            strangers: Cache::new(CAPACITY),
            addresses: Cache::new(CAPACITY),
        }))
    }
}

impl Throttle {
    /// Whether this attempt may be checked.
    pub fn attempt(&self, secret: Secret, name: &str, exists: bool, address: IpAddr, now: Unix) -> bool {
        let Counts { users, strangers, addresses } = &mut *self.0.lock();
        let (names, key, network) =
            (if exists { users } else { strangers }, (secret, name.to_owned()), client_network(address));
        let by_name = names.get(&key).copied().unwrap_or_default().next(FREE_PER_NAME, FADES[0], now);
        let by_address = addresses.get(&network).copied().unwrap_or_default().next(FREE_PER_ADDRESS, FADES[1], now);
        let Some((by_name, by_address)) = by_name.zip(by_address) else { return false };
        names.insert(key, by_name);
        addresses.insert(network, by_address);
        true
    }

    /// The attempt was right. The address keeps its other wrong ones, or a guesser could sign in to his own account to go on.
    pub fn forgive(&self, secret: Secret, name: &str, address: IpAddr) {
        self.0.lock().users.remove(&(secret, name.to_owned()));
        self.refund(address);
    }

    /// The attempt was not a wrong guess.
    pub fn refund(&self, address: IpAddr) {
        if let Some(mut count) = self.0.lock().addresses.get_mut(&client_network(address)) {
            count.wrong = count.wrong.saturating_sub(1);
        }
    }
}

impl Count {
    /// With one more attempt; `None` while it must wait, which doubles with each beyond the free ones.
    fn next(self, free: u32, fades: i64, now: Unix) -> Option<Self> {
        let rested = (now - self.last).max(0);
        let wait = self.wrong.checked_sub(free).map_or(0, |beyond| (2 << beyond.min(10)).min(LONGEST_WAIT));
        let steps = (now - self.faded).max(0) / fades;
        let wrong = self.wrong.saturating_sub(u32::try_from(steps).unwrap_or(u32::MAX));
        let faded = if wrong == 0 { now } else { self.faded + steps * fades };
        (rested >= wait).then(|| Self { wrong: wrong.min(free + 10) + 1, last: now, faded })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn guesses_in_a_day(attempt: impl Fn(&Throttle, i64) -> bool) -> usize {
        let throttle = Throttle::default();
        (1_000_000..1_086_400).filter(|&now| attempt(&throttle, now)).count()
    }

    #[test]
    fn a_name_gets_about_a_hundred_guesses_a_day_whether_or_not_it_exists() {
        let from_anywhere = |exists| {
            guesses_in_a_day(|throttle, now| {
                throttle.attempt(Secret::Code, "alice", exists, IpAddr::from((now as u32).to_be_bytes()), now)
            })
        };
        assert!((50..120).contains(&from_anywhere(true)), "{}", from_anywhere(true));
        assert_eq!(from_anywhere(true), from_anywhere(false));
    }

    #[test]
    fn an_address_cannot_try_many_names() {
        let guesses = guesses_in_a_day(|throttle, now| {
            throttle.attempt(
                Secret::Password,
                &now.to_string(),
                false,
                format!("2001:db8::{:x}", now % 65_536).parse().unwrap(),
                now,
            )
        });
        assert!(guesses < 3000, "{guesses}");
    }

    #[test]
    fn an_office_that_mistypes_now_and_then_is_never_held_up() {
        let (throttle, office) = (Throttle::default(), IpAddr::from([192, 0, 2, 1]));
        for now in 1_000_000..1_086_400 {
            let name = now.to_string();
            assert!(throttle.attempt(Secret::Password, &name, true, office, now), "{now}");
            if now % 120 != 0 {
                throttle.forgive(Secret::Password, &name, office);
            }
        }
    }

    #[test]
    fn the_right_password_does_not_forgive_wrong_codes() {
        let (throttle, address) = (Throttle::default(), IpAddr::from([192, 0, 2, 1]));
        let guess = || {
            assert!(throttle.attempt(Secret::Password, "alice", true, address, 1000));
            throttle.forgive(Secret::Password, "alice", address);
            throttle.attempt(Secret::Code, "alice", true, address, 1000)
        };
        assert_eq!((0..20).filter(|_| guess()).count(), FREE_PER_NAME as usize);
    }
}
