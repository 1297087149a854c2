//! Linking two identities: she signs in to one, then to the other in the same browser, and confirms.
//!
//! Nothing else links them. In particular, no e-mail address does.

use std::sync::Arc;

use http::{Method, StatusCode};
use serde_json::json;
use smol_str::{SmolStr, ToSmolStr};

use super::PREFIX;
use super::journey::Demand;
use super::page::Form;
use super::visit::{Context, Outcome, with_query};
use crate::clock::NEVER;
use crate::facts::{Identity, Invalid, Linking, SignIn, Trace, network_of, uid};
use crate::identity::Caller;
use crate::monitor::{ChangeError, Edit, Mode, Remedy};
use crate::reason::Reason;
use crate::unique;

impl Context<'_> {
    /// `/link`. A POST without a proof sets out; a GET with one asks; a POST with one links.
    pub(super) async fn link(&self) -> Outcome {
        let caller = self.person().await?;
        let (identity, is_post) = (&caller.identity, self.visit.method == Method::POST);
        let (secret, own) = (self.visit.field("proof"), SmolStr::from(uid::id(&identity.uid)));
        if is_post && secret.is_none() {
            return self.begin_linking(identity).await;
        }
        let secret = secret.unwrap_or_default().into_owned();
        let key = unique::digest(&[secret.as_bytes()], 32);
        let before = (self.first_half(&key, identity).await)
            .ok_or_else(|| self.not_done(StatusCode::BAD_REQUEST, "This took too long, or began in another browser"))?;
        let first = SmolStr::from(uid::id(&before.identity.uid));
        if first == own {
            return Err(self.not_done(StatusCode::CONFLICT, "You signed in with the same identity again").into());
        }
        if !is_post {
            let text = format!(
                "{first} and {own} will count as one person here. What is known of either, and what you have granted, will hold for both."
            );
            return Ok(self
                .page("Link these identities?")
                .text(text)
                .form(Form::Link { proof: secret })
                .link("Cancel", format!("{PREFIX}/consent"))
                .respond(StatusCode::OK));
        }

        let (errand, monitor) = (self.allowed(identity, "link").await?, self.sso.monitor.clone());
        let (network, line) = (network_of(self.visit.address).to_smolstr(), json!({"by": own, "linked": first}));
        let store = move |edit: &mut Edit| {
            monitor.confirm(&errand)?;
            edit.facts.remove_record::<Linking>(&key).ok_or(ChangeError::Refused(Reason::Revoked, errand.id))?;
            let is_alive = edit.facts.facts().check_credential(&before.identity, edit.now());
            is_alive.map_err(|reason| ChangeError::Refused(reason, errand.id))?;
            if ![&first, &own].into_iter().all(|subject| is_at_home(edit, subject, &network)) {
                return Err(Invalid("Link them from a network that you usually use with each".to_owned()).into());
            }
            Ok(edit.link(&first, &own)?)
        };
        self.store_own("link", line, store).await
    }

    /// `POST /unlink`. It can leave an identity without a usual network, and so open to any link.
    pub(super) async fn unlink(&self) -> Outcome {
        let own = SmolStr::from(uid::id(&self.person().await?.identity.uid));
        let other = self.visit.field("identity").unwrap_or_default().into_owned();
        let (network, line) = (network_of(self.visit.address).to_smolstr(), json!({"by": own, "unlinked": other}));
        let store = move |edit: &mut Edit| match is_at_home(edit, &own, &network) {
            true => Ok(edit.unlink(&own, &other)?),
            false => Err(Invalid("Unlink them from a network that you usually use".to_owned()).into()),
        };
        self.store_own("link", line, store).await
    }

    async fn begin_linking(&self, identity: &Identity) -> Outcome {
        if !self.is_fresh(identity) {
            return self.set_out(&format!("{PREFIX}/consent"), Some(&Remedy { acr: String::new() }));
        }
        self.allowed(identity, "link").await?;
        let mark = self.mark().ok_or_else(|| self.unavailable())?;
        let first_id = identity.sign_in.clone().ok_or_else(|| self.unavailable())?;
        let (secret, marked) = (unique::secret(32).map_err(|_| self.unavailable())?, mark.secret.clone());
        let key = unique::digest(&[secret.as_bytes()], 32);
        let store = move |edit: &mut Edit| {
            let (at_ms, first) = (edit.now_ms, edit.facts.facts().record::<SignIn>(&first_id));
            let first = first.ok_or_else(|| ChangeError::Missing("the sign-in has ended".to_owned()))?;
            let first = Arc::new(SignIn { refresh: None, ..SignIn::clone(first) });
            edit.facts.forget_linkings(|each| each.first_id == first_id);
            let half = Linking { first_id: first_id.clone(), first, mark: marked.clone(), at_ms, second: None };
            Ok(edit.facts.put_record(&key, half)?)
        };
        self.sso.monitor.change_async(Mode::Apply, store).await.map_err(|_| self.unavailable())?;
        let demand = Demand { instead_of: identity.sign_in.clone(), ..Demand::default() };
        self.depart(&with_query(&format!("{PREFIX}/link"), [("proof", secret.as_str())]), demand, mark)
    }

    /// Who began the link that is stored as `key`, if `second` is the sign-in that this browser came back with.
    async fn first_half(&self, key: &str, second: &Identity) -> Option<Arc<Caller>> {
        let half = self.sso.monitor.snapshot().facts.record::<Linking>(key).cloned().filter(|half| {
            !half.is_over(self.now())
                && self.held_mark(&half.mark).is_some()
                && second.first_seen_ms >= half.at_ms
                && self.is_fresh(second)
        })?;
        let (key, id) = (key.to_owned(), second.sign_in.clone()?);
        let claim = move |edit: &mut Edit| {
            Ok(edit.facts.edit_record(&key, |half: &mut Linking| *half.second.get_or_insert(id.clone()) == id)?)
        };
        self.sso.monitor.change_async(Mode::Own, claim).await.ok()?.value.filter(|is_its_own| *is_its_own)?;
        // That sign-in has ended with this one. A revocation still reaches it.
        let issuer = self.snapshot.issuers.with_url(&half.first.issuer)?;
        Caller::of_sign_in(issuer, &half.first_id, &half.first, NEVER, self.snapshot.site.rules.serial).ok()
    }

    fn is_fresh(&self, identity: &Identity) -> bool {
        identity.authenticated.is_some_and(|at| self.now() - at < Linking::SECONDS)
    }
}

/// Whoever forges a sign-in as her could otherwise link it to his own, and make his network hers.
fn is_at_home(edit: &Edit, subject: &SmolStr, network: &SmolStr) -> bool {
    let (facts, settings) = (edit.facts.facts(), &edit.site.config.settings);
    let identities = facts.person_of(subject).map_or(std::slice::from_ref(subject), |person| &person.identities);
    let usual_after = settings.federation.usual_after();
    let seen = facts.pooled(identities, Trace::Network, settings, edit.now());
    seen.usual(usual_after).next().is_none() || seen.usual(usual_after).any(|usual| usual == network)
}
