//! The owner's page: who may use my devices, and who is using them now.

mod form;
mod view;

use http::{Method, StatusCode};
use serde_json::json;
use tokio::sync::Mutex;

use super::PREFIX;
use super::forms::{self, UNCHANGED};
use super::page::{Page, html};
use super::visit::{Context, Outcome, Response, redirect, with_query};
use crate::facts::uid::{self, Reference};
use crate::facts::{Identity, Invalid, Sharing, SharingRule, Uid};
use crate::monitor::{ChangeError, Edit, Errand, Mode};
use crate::routing::{HttpRequest, Request};
use form::Entries;

const DEVICES_SHOWN: usize = 100;
const MAX_RULES: usize = 32;

/// Finding who uses a device looks at every stream, so owners take turns.
static TURN: Mutex<()> = Mutex::const_new(());

impl Context<'_> {
    /// `/devices`, with `device` for one of them. A POST adds, replaces or removes one rule.
    pub(super) async fn devices(&self) -> Outcome {
        if !self.is_home() {
            return Ok(self.lead_home("/devices"));
        }
        let named = self.visit.field("device").and_then(|text| uid::parse(&text).ok());
        let address = named.as_ref().map_or_else(|| format!("{PREFIX}/devices"), address_of);
        let Some(caller) = self.signed_in().await else { return self.sign_in_first(&address, None, UNCHANGED) };
        let identity = &caller.identity;
        if named.is_none() && self.visit.method != Method::POST {
            return Ok(self.device_list(identity));
        }
        // The same page whether it is someone else's or does not exist.
        let Some(device) = named.filter(|device| self.own_devices(identity).any(|own| own == device)) else {
            return Err(self.setback(StatusCode::NOT_FOUND, "This is not one of your devices").into());
        };
        let _may_not_be_needed = self.sso.monitor.inquire_about(identity, self.visit.address).await;
        let errand = self.errand(identity, &device).ok_or_else(|| self.unavailable())?;
        if let Err(refusal) = self.sso.monitor.authorize(&errand) {
            return match refusal.remedy {
                Some(remedy) => self.sign_in_first(&address, Some(&remedy), UNCHANGED),
                None => Ok(self.sso.decline(self.visit, refusal.reason).unwrap_or_else(|| self.unavailable())),
            };
        }
        if self.visit.method != Method::POST {
            return Ok(self.device_page(&device, None).await);
        }
        let entries = Entries::sent(self.visit);
        let removes = self.visit.fields("remove").next().is_some();
        let rule = (!removes).then(|| entries.rule(self.snapshot, identity, &device, self.now()));
        match rule.transpose() {
            Ok(rule) => self.store_rule(errand, identity, entries.id, rule).await.map(|()| redirect(&address)),
            Err(cause) => Ok(self.device_page(&device, Some((entries, cause))).await),
        }
    }

    /// Those of a type that can be shared.
    pub(super) fn own_devices<'s>(&'s self, owner: &'s Identity) -> impl Iterator<Item = &'s Uid> {
        let owned = self.snapshot.facts.owned_by(uid::id(&owner.uid), self.now());
        owned.filter(|device| self.snapshot.rules.sharing.covers(device.entity_type()))
    }

    fn device_list(&self, owner: &Identity) -> Response {
        let after = self.visit.field("after").and_then(|text| uid::parse(&text).ok());
        let mut following = self.own_devices(owner).filter(|device| after.as_ref().is_none_or(|after| *device > after));
        let shown: Vec<_> = following.by_ref().take(DEVICES_SHOWN).collect();
        let text = if shown.is_empty() {
            "No device that can be shared is registered as yours."
        } else {
            "Choose one to see and change who may use it."
        };
        let mut page = self.page("Your devices").text(text);
        for device in &shown {
            page = page.link(view::name_of(device, &self.snapshot.facts), address_of(device));
        }
        if let Some(last) = following.next().and(shown.last()) {
            page = page.link("More devices", with_query(&format!("{PREFIX}/devices"), [("after", &*last.to_string())]));
        }
        page.link("Back to your account", format!("{PREFIX}/")).respond(StatusCode::OK)
    }

    /// `refused` is what was sent, with why it cannot be a rule.
    async fn device_page(&self, device: &Uid, refused: Option<(Entries, String)>) -> Response {
        let (turn, wanted) = (TURN.lock().await, device.clone());
        let usage = self.sso.monitor.blocking(move |monitor| (monitor.usage_of(&wanted), turn).0).await;
        let status = if refused.is_some() { StatusCode::UNPROCESSABLE_ENTITY } else { StatusCode::OK };
        html(status, &view::Device::new(self, device, usage, refused))
    }

    /// A changed rule gets a new id, so a form from before the change cannot undo it unnoticed.
    async fn store_rule(
        &self,
        errand: Errand,
        owner: &Identity,
        replaced: String,
        rule: Option<SharingRule>,
    ) -> Outcome<()> {
        let (monitor, id) = (self.sso.monitor.clone(), uid::id(&owner.uid).to_owned());
        let resource = Reference::from(&errand.resource);
        let mut line = json!({"by": id, "resource": resource, "removed": Some(&replaced).filter(|id| !id.is_empty())});
        let store = move |edit: &mut Edit| {
            let (facts, device) = (edit.facts.facts(), &errand.resource);
            monitor.confirm(&errand)?;
            let before = facts.sharing_rules(device, edit.now());
            let rules = revise(before, &replaced, rule)
                .filter(|_| facts.owner_of(device, edit.now()) == Some(&id))
                .ok_or_else(|| ChangeError::Stale("This has changed since you opened the page".to_owned()))?;
            if rules == before {
                return Ok(None);
            }
            let added = rules.iter().find(|rule| !before.contains(rule)).cloned();
            if rules.len() > MAX_RULES {
                return Err(Invalid(format!("A device has at most {MAX_RULES} rules")).into());
            }
            match rules.is_empty() {
                true => drop(edit.facts.remove_record::<Sharing>(&Sharing::key(device))),
                false => edit.facts.put_record(&Sharing::key(device), Sharing { resource, owner: id.into(), rules })?,
            }
            Ok(Some(added))
        };
        let applied = self.sso.monitor.change_async(Mode::Apply, store).await.map_err(|error| {
            let (status, heading) = forms::failure(&error);
            self.setback(status, &heading)
        })?;
        if let Some((members, added)) = line.as_object_mut().zip(applied.value.as_ref()) {
            members.insert("added".to_owned(), json!(added));
            members.insert("streams_cut".to_owned(), applied.streams_cut().into());
            self.sso.record("sharing", self.visit, line);
        }
        Ok(())
    }

    fn errand(&self, owner: &Identity, device: &Uid) -> Option<Errand> {
        let http = HttpRequest::new(
            self.visit.method.clone(),
            self.origin.authority(),
            format!("{PREFIX}/devices").as_bytes(),
        );
        Some(Errand {
            id: self.visit.id,
            sign_in: owner.sign_in.clone()?,
            request: Request { http: http.ok(), address: self.visit.address },
            resource: device.clone(),
            action: "share",
            tier: self.snapshot.rules.sharing.tier.clone(),
            is_by_right: true,
        })
    }

    fn setback(&self, status: StatusCode, heading: &str) -> Response {
        let page = Page::new(self.site_name(), heading).text(UNCHANGED);
        page.link("Your devices", format!("{PREFIX}/devices")).respond(status)
    }
}

/// `rules` with `new` in the place of the one whose id is `replaced`. `None` if that one is gone.
///
/// Two rules never say the same, or removing one would leave the access open. So a form may come twice.
fn revise(rules: &[SharingRule], replaced: &str, new: Option<SharingRule>) -> Option<Vec<SharingRule>> {
    let is_there = |rules: &[SharingRule], new: &SharingRule| rules.iter().any(|rule| rule.says_the_same(new));
    let Some((place, old)) = rules.iter().enumerate().find(|(_, rule)| rule.id == replaced) else {
        return match new? {
            new if is_there(rules, &new) => Some(rules.to_vec()),
            new => replaced.is_empty().then(|| [rules, &[new]].concat()),
        };
    };
    let others = |part: &[SharingRule]| Vec::from_iter(part.iter().filter(|rule| !rule.says_the_same(old)).cloned());
    let (before, after) = rules.split_at(place);
    let mut revised = others(before);
    let after = others(after);
    revised.extend(new.filter(|new| !is_there(&revised, new) && !is_there(&after, new)));
    revised.extend(after);
    Some(revised)
}

fn address_of(device: &Uid) -> String {
    with_query(&format!("{PREFIX}/devices"), [("device", &*device.to_string())])
}
