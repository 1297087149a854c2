//! Why a request was refused or a stream was cut. The names are public: clients, metrics and logs use them.

use std::fmt;

use serde::{Serialize, Serializer};

/// `Ok` lets the request in.
pub type Verdict = Result<(), Reason>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reason {
    NoCredentials,
    InvalidToken,
    Expired,
    Revoked,
    StepUp,
    NoPermit,
    Forbidden,
    PolicyError,
    BadOrigin,
    NoRoute,
    BadRequest,
    TooLarge,
    RateLimited,
    TooManyStreams,
    TooManyFailures,
    Unavailable,
    BadGateway,
    UpstreamTimeout,
    Shutdown,
}

impl Reason {
    /// In the order of declaration, so `ALL[reason as usize]` is `reason`.
    pub const ALL: [Self; 19] = [
        Self::NoCredentials,
        Self::InvalidToken,
        Self::Expired,
        Self::Revoked,
        Self::StepUp,
        Self::NoPermit,
        Self::Forbidden,
        Self::PolicyError,
        Self::BadOrigin,
        Self::NoRoute,
        Self::BadRequest,
        Self::TooLarge,
        Self::RateLimited,
        Self::TooManyStreams,
        Self::TooManyFailures,
        Self::Unavailable,
        Self::BadGateway,
        Self::UpstreamTimeout,
        Self::Shutdown,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::NoCredentials => "no_credentials",
            Self::InvalidToken => "invalid_token",
            Self::Expired => "expired",
            Self::Revoked => "revoked",
            Self::StepUp => "step_up",
            Self::NoPermit => "no_permit",
            Self::Forbidden => "forbidden",
            Self::PolicyError => "policy_error",
            Self::BadOrigin => "bad_origin",
            Self::NoRoute => "no_route",
            Self::BadRequest => "bad_request",
            Self::TooLarge => "too_large",
            Self::RateLimited => "rate_limited",
            Self::TooManyStreams => "too_many_streams",
            Self::TooManyFailures => "too_many_failures",
            Self::Unavailable => "unavailable",
            Self::BadGateway => "bad_gateway",
            Self::UpstreamTimeout => "upstream_timeout",
            Self::Shutdown => "shutdown",
        }
    }

    /// The credential itself is at fault, whatever was asked for.
    pub fn is_credential(self) -> bool {
        matches!(self, Self::NoCredentials | Self::InvalidToken | Self::Expired | Self::Revoked)
    }

    /// The policies said no.
    pub fn is_policy(self) -> bool {
        matches!(self, Self::NoPermit | Self::Forbidden | Self::PolicyError)
    }
}

/// `allow`, `step_up` or `deny`.
pub fn outcome(verdict: Verdict) -> &'static str {
    match verdict {
        Ok(()) => "allow",
        Err(Reason::StepUp) => "step_up",
        Err(_) => "deny",
    }
}

/// The reason's name, or `permitted`.
pub fn name(verdict: Verdict) -> &'static str {
    verdict.map_or_else(Reason::name, |()| "permitted")
}

impl fmt::Display for Reason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl Serialize for Reason {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_list_follows_the_declaration() {
        assert!(Reason::ALL.iter().enumerate().all(|(index, reason)| *reason as usize == index));
    }
}
