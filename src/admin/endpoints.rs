//! Every call of the admin API that needs a right, and the OpenAPI document that describes them.

use std::sync::Arc;

use axum::handler::Handler;
use axum::http::header;
use axum::response::IntoResponse;
use axum::routing::{MethodFilter, MethodRouter, on};

use super::access::{Area, Right};
use super::{
    accounts, authzen, bulk, clients, decisions, entities, federation, keys, policies, revocations, running, sharing,
    users,
};
use crate::facts::{Client, User};
use crate::monitor::Monitor;

pub const DESCRIPTION: &str = "/v1/openapi.json";
const DOCUMENT: &str = include_str!("openapi.json");

pub struct Endpoint {
    #[cfg(test)]
    method: MethodFilter,
    pub path: &'static str,
    pub right: Right,
    pub handler: MethodRouter<Arc<Monitor>>,
}

pub fn all() -> Vec<Endpoint> {
    use Area::{Clients, Decisions, Entities, Environment, Federation, Keys, Policies, Sessions, Users};
    const GET: MethodFilter = MethodFilter::GET;
    const POST: MethodFilter = MethodFilter::POST;
    const PUT: MethodFilter = MethodFilter::PUT;
    const PATCH: MethodFilter = MethodFilter::PATCH;
    const DELETE: MethodFilter = MethodFilter::DELETE;
    let (inspect, administer) = (Right::Inspect, Right::Administer);
    vec![
        call(GET, "/v1/sessions", inspect(Sessions), running::sessions),
        call(GET, "/v1/cluster", inspect(Sessions), running::cluster),
        call(GET, "/v1/revocations", inspect(Sessions), revocations::list),
        call(POST, "/v1/revocations", administer(Sessions), revocations::create),
        call(DELETE, "/v1/revocations/{id}", administer(Sessions), revocations::lift),
        call(GET, "/v1/decisions", inspect(Decisions), decisions::list),
        call(GET, "/v1/decisions/{request_id}", inspect(Decisions), decisions::get),
        call(GET, "/v1/activity", inspect(Decisions), decisions::activity),
        call(POST, "/v1/explain", inspect(Decisions), decisions::explain),
        call(POST, authzen::EVALUATION, inspect(Decisions), authzen::evaluation),
        call(POST, authzen::EVALUATIONS, inspect(Decisions), authzen::evaluations),
        call(GET, "/v1/entities", inspect(Entities), entities::list),
        call(GET, "/v1/entities/{type}/{*id}", inspect(Entities), entities::get),
        call(PUT, "/v1/entities/{type}/{*id}", administer(Entities), entities::put),
        call(PATCH, "/v1/entities/{type}/{*id}", administer(Entities), entities::patch),
        call(DELETE, "/v1/entities/{type}/{*id}", administer(Entities), entities::delete),
        call(GET, "/v1/export", inspect(Entities), bulk::export),
        call(POST, "/v1/import", administer(Entities), bulk::import),
        call(GET, "/v1/environment", inspect(Environment), entities::environment),
        call(PATCH, "/v1/environment", administer(Environment), entities::patch_environment),
        call(GET, "/v1/users", inspect(Users), accounts::list::<User>),
        call(POST, "/v1/users", administer(Users), users::create),
        call(GET, "/v1/users/{name}", inspect(Users), accounts::get::<User>),
        call(PATCH, "/v1/users/{name}", administer(Users), users::patch),
        call(DELETE, "/v1/users/{name}", administer(Users), accounts::delete::<User>),
        call(POST, "/v1/users/{name}/totp", administer(Users), users::enrol),
        call(DELETE, "/v1/users/{name}/totp", administer(Users), users::remove_totp),
        call(GET, "/v1/clients", inspect(Clients), accounts::list::<Client>),
        call(POST, "/v1/clients", administer(Clients), clients::create),
        call(GET, "/v1/clients/{name}", inspect(Clients), accounts::get::<Client>),
        call(PATCH, "/v1/clients/{name}", administer(Clients), clients::patch),
        call(DELETE, "/v1/clients/{name}", administer(Clients), accounts::delete::<Client>),
        call(POST, "/v1/keys", administer(Keys), keys::rotate),
        call(POST, "/v1/tokens", administer(Keys), keys::mint),
        call(GET, "/v1/policies", inspect(Policies), policies::list),
        call(GET, "/v1/policies/{name}", inspect(Policies), policies::get),
        call(PUT, "/v1/policies/{name}", administer(Policies), policies::put),
        call(DELETE, "/v1/policies/{name}", administer(Policies), policies::delete),
        call(GET, "/v1/policies/{name}/history", inspect(Policies), policies::history),
        call(POST, "/v1/policies/{name}/rollback", administer(Policies), policies::roll_back),
        call(GET, "/v1/policy-files/{name}", inspect(Policies), policies::file),
        call(POST, "/v1/reload", administer(Policies), running::reload),
        call(GET, "/v1/sharing", inspect(Policies), sharing::list),
        call(DELETE, "/v1/sharing/{type}/{*id}", administer(Policies), sharing::delete),
        call(GET, "/v1/federation", inspect(Federation), federation::status),
        call(GET, "/v1/signals/{*subject}", inspect(Federation), federation::signals),
        call(DELETE, "/v1/signals/{*subject}", administer(Federation), federation::forget_signals),
        call(GET, "/v1/consents/{*subject}", inspect(Federation), federation::consents),
        call(PATCH, "/v1/consents/{*subject}", administer(Federation), federation::set_consents),
    ]
}

pub async fn description() -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "application/json")], DOCUMENT)
}

fn call<T: 'static>(
    method: MethodFilter,
    path: &'static str,
    right: Right,
    handler: impl Handler<T, Arc<Monitor>>,
) -> Endpoint {
    Endpoint {
        #[cfg(test)]
        method,
        path,
        right,
        handler: on(method, handler),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use axum::http::Method;
    use serde_json::Value;

    use super::*;

    #[test]
    fn the_document_describes_exactly_these_calls_with_their_rights() {
        let methods = [Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
        let name = |filter| {
            methods.iter().find(|method| MethodFilter::try_from((*method).clone()).unwrap() == filter).unwrap()
        };
        let guarded = all().into_iter().map(|Endpoint { method, path, right, .. }| {
            format!("{} {} {} {}", name(method), path.replace('*', ""), right.action(), right.area().name())
        });
        let free = [crate::admin::access::ME, DESCRIPTION, authzen::METADATA].map(|path| format!("GET {path} "));

        let (document, mut described) = (serde_json::from_str::<Value>(DOCUMENT).unwrap(), BTreeSet::new());
        for (path, item) in document["paths"].as_object().unwrap() {
            for (method, operation) in item.as_object().unwrap().iter().filter(|(key, _)| *key != "parameters") {
                let right = operation["x-right"].as_str().unwrap_or_default();
                described.insert(format!("{} {path} {right}", method.to_uppercase()));
            }
        }
        assert_eq!(described, guarded.chain(free).collect());
    }
}
