//! MQTT messages and subscriptions, as far as decisions are concerned.

use smol_str::SmolStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct Message<T = SmolStr> {
    /// The filter, for a subscription.
    pub topic: T,
    pub qos: u8,
    pub retain: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MqttAction {
    Publish,
    Subscribe,
    Receive,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Subscription {
    /// As the client wrote it, with any `$share/group/`.
    pub written: SmolStr,
    pub filter: Message,
    pub shared: bool,
}

impl Message {
    pub fn borrowed(&self) -> Message<&str> {
        Message { topic: &self.topic, qos: self.qos, retain: self.retain }
    }
}

impl Message<&str> {
    pub fn owned(self) -> Message {
        Message { topic: self.topic.into(), qos: self.qos, retain: self.retain }
    }
}

impl MqttAction {
    pub fn name(self) -> &'static str {
        match self {
            Self::Publish => "publish",
            Self::Subscribe => "subscribe",
            Self::Receive => "receive",
        }
    }
}

impl Subscription {
    pub fn covers(&self, topic: &str) -> bool {
        let filter = &self.filter.topic;
        if topic.starts_with('$') && filter.starts_with(['+', '#']) {
            return false;
        }
        let mut levels = topic.split('/');
        for wanted in filter.split('/') {
            match (wanted, levels.next()) {
                ("#", _) => return true,
                (_, Some(level)) if wanted == "+" || wanted == level => {}
                _ => return false,
            }
        }
        levels.next().is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn filters_cover_what_a_broker_would_deliver() {
        let covers = |filter: &str, topic| {
            Subscription {
                written: filter.into(),
                filter: Message { topic: filter.into(), qos: 0, retain: false },
                shared: false,
            }
            .covers(topic)
        };
        for (filter, topic) in [("a/#", "a"), ("a/#", "a/b/c"), ("a/+", "a/"), ("+/+", "/b"), ("$SYS/#", "$SYS/x")] {
            assert!(covers(filter, topic), "{filter} {topic}");
        }
        for (filter, topic) in
            [("a/+", "a"), ("a/+", "a/b/c"), ("a", "a/b"), ("#", "$SYS/x"), ("+/x", "$SYS/x"), ("a", "A")]
        {
            assert!(!covers(filter, topic), "{filter} {topic}");
        }
    }
}
