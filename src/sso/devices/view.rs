//! One device's page, in an owner's words.

use askama::Template;
use smol_str::SmolStr;

use super::form::Entries;
use crate::clock::Unix;
use crate::decision::{Choice, Offers};
use crate::facts::{EntityType, Facts, SharingRule, Uid, Whom, uid, value};
use crate::monitor::Usage;
use crate::sso::visit::Context;

const USERS_SHOWN: usize = 200;
const DAYS: [&str; 7] = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];

#[derive(Template)]
#[template(path = "device.html")]
pub struct Device<'a> {
    site: &'a str,
    heading: String,
    key: String,
    zone: &'a str,
    users: Vec<User>,
    more_users: usize,
    knows_all_users: bool,
    rules: Vec<Rule>,
    new: Form,
}

struct User {
    who: SmolStr,
    what: String,
    since: String,
    is_suspended: bool,
}

struct Rule {
    who: String,
    what: String,
    when: String,
    /// Why it allows nothing any more.
    lapse: &'static str,
    form: Form,
}

struct Form {
    id: String,
    error: String,
    audiences: Vec<Tick>,
    is_for_a_person: bool,
    person: String,
    uses: Vec<Tick>,
    days: Vec<Tick>,
    from: String,
    to: String,
    last_day: String,
    situations: Vec<Tick>,
}

/// A check box or a radio button.
struct Tick {
    value: String,
    label: String,
    is_chosen: bool,
}

impl<'a> Device<'a> {
    pub fn new(
        context: &Context<'a>,
        device: &Uid,
        (mut usage, knows_all_users): (Vec<Usage>, bool),
        mut refused: Option<(Entries, String)>,
    ) -> Self {
        let (snapshot, now) = (context.snapshot, context.now());
        let (offers, zone, kind) = (&*snapshot.rules.sharing, &snapshot.rules.zone, device.entity_type());
        let mut rules = Vec::new();
        for rule in snapshot.facts.sharing_rules(device, now) {
            let mut described = Rule::new(rule, Form::new(Entries::of(rule, zone), String::new(), offers, kind), now);
            if let Some((sent, error)) = refused.take_if(|(sent, _)| sent.id == rule.id) {
                described.form = Form::new(sent, error, offers, kind);
            }
            rules.push(described);
        }
        let (entries, error) = refused.unwrap_or_else(|| (Entries::blank(), String::new()));

        usage.sort_by(|a, b| (&a.who, a.since).cmp(&(&b.who, b.since)));
        let more_users = usage.len().saturating_sub(USERS_SHOWN);
        let user = |Usage { who, action, since, is_suspended }| User {
            who,
            what: offers
                .uses(kind)
                .find(|each| each.allows(&action))
                .map_or_else(|| action.to_string(), |each| each.label.clone()),
            since: jiff::Timestamp::from_second(since)
                .map(|time| zone.to_datetime(time).strftime("%-d %b, %H:%M").to_string())
                .unwrap_or_default(),
            is_suspended,
        };
        Self {
            site: context.site_name(),
            heading: name_of(device, &snapshot.facts),
            key: device.to_string(),
            zone: zone.iana_name().unwrap_or("UTC"),
            users: usage.into_iter().take(USERS_SHOWN).map(user).collect(),
            more_users,
            knows_all_users,
            rules,
            new: Form::new(Entries { id: String::new(), ..entries }, error, offers, kind),
        }
    }
}

impl Rule {
    fn new(rule: &SharingRule, form: Form, now: Unix) -> Self {
        let chosen = |options: &[Tick]| {
            Vec::from_iter(options.iter().filter(|each| each.is_chosen).map(|each| each.label.clone()))
        };
        let [audience, uses, days, situations] =
            [&form.audiences, &form.uses, &form.days, &form.situations].map(|options| chosen(options));
        let who = match &rule.whom {
            Whom::Person(name) | Whom::Audience(name) => {
                audience.first().map_or_else(|| name.to_string(), String::clone)
            }
        };
        let when = [
            Some(if days.len() == DAYS.len() { "Every day".to_owned() } else { days.join(", ") }),
            rule.hours.map(|_| format!("from {} to {}", form.from, form.to)),
            rule.until.map(|_| format!("through {}", form.last_day)),
            (!situations.is_empty()).then(|| format!("only while: {}", situations.join("; "))),
        ];
        let is_withdrawn = uses.is_empty()
            || situations.len() < rule.situations.len()
            || (!form.is_for_a_person && audience.is_empty());
        let lapse = match rule.until {
            Some(end) if end <= now => "Its last day is over.",
            _ if is_withdrawn => "It allows nothing now: the operator no longer offers one of its choices.",
            _ => "",
        };
        Self {
            who,
            what: uses.join("; "),
            when: when.into_iter().flatten().collect::<Vec<_>>().join(", "),
            lapse,
            form,
        }
    }
}

impl Form {
    fn new(entries: Entries, error: String, offers: &Offers, kind: &EntityType) -> Self {
        let Entries { id, audience, person, uses, days, from, to, last_day, situations } = entries;
        let option =
            |value: &str, label: &str, is_chosen| Tick { value: value.to_owned(), label: label.to_owned(), is_chosen };
        let choice = |each: &Choice, is_chosen| option(&each.name, &each.label, is_chosen);
        Self {
            audiences: offers.audiences(kind).map(|each| choice(each, each.name == audience)).collect(),
            is_for_a_person: audience.is_empty(),
            uses: offers.uses(kind).map(|each| option(&each.name, &each.label, uses.contains(&each.name))).collect(),
            days: (1..).zip(DAYS).map(|(day, label)| option(&day.to_string(), label, days.contains(&day))).collect(),
            situations: offers.situations(kind).map(|each| choice(each, situations.contains(&each.name))).collect(),
            id,
            error,
            person,
            from,
            to,
            last_day,
        }
    }
}

/// Its stored `name`, else its type and id.
pub fn name_of(device: &Uid, facts: &Facts) -> String {
    let stored =
        facts.entity(device).and_then(|entity| entity.attribute("name")).map(|name| value::to_json(&name.value));
    stored
        .as_ref()
        .and_then(|name| name.as_str())
        .map_or_else(|| format!("{} {}", device.entity_type(), uid::id(device)), str::to_owned)
}
