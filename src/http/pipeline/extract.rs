//! Extractors for a request's path, query string and headers.

use std::str::FromStr;

use axum::extract::{FromRequestParts, RawPathParams};
use axum::http::Extensions;
use axum::http::header::ORIGIN;
use axum::http::request::Parts;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use utoipa::IntoParams;

use super::Web;
use super::cookies::{Cookie, Jar};
use super::guard::Caller;
use super::peer;
use crate::error::{Code, Error, Result};
use crate::policy::Hidden;
use crate::services::identity::{RelyingParty, SessionOrigin};
use crate::services::registry::unknown_upload;
use crate::types::{
    AccountId, BarredId, ChunkIndex, CrewId, DeviceId, Digest, GrantId, IncidentId, IncidentMode,
    Invalid, InvitationId, JobId, LinkId, NamespaceName, PasskeyId, Prefix, PublicKeyId,
    RelationshipId, ReleaseId, RepositoryId, RepositoryName, ResourceId, RoleGrantId, SessionId,
    SharingGrantId, StreamId, TeamName, TokenId, UploadId, Username, WrappedKeyId, json,
};

pub fn caller(extensions: &Extensions) -> Result<&Caller> {
    extensions.get().ok_or_else(|| Error::internal("a handler ran without its guard"))
}

impl FromRequestParts<Web> for Caller {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &Web) -> Result<Self> {
        caller(&parts.extensions).cloned()
    }
}

/// The origin to record for a new bearer session.
pub struct Bearer(pub SessionOrigin);

impl FromRequestParts<Web> for Bearer {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &Web) -> Result<Self> {
        Ok(Self(peer::origin(&parts.headers, caller(&parts.extensions)?.address)))
    }
}

/// The origin to record for a new session in the listener's cookie.
pub struct InBrowser(pub SessionOrigin);

impl FromRequestParts<Web> for InBrowser {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, web: &Web) -> Result<Self> {
        let Bearer(origin) = Bearer::from_request_parts(parts, web).await?;
        let jar = Jar::of(web, parts);
        let device_key = jar.get(Cookie::Device).map(str::to_owned);
        Ok(Self(SessionOrigin { carrier: jar.carrier(), device_key, ..origin }))
    }
}

/// Extracts the listener's WebAuthn relying party. Fails if the calling page's origin cannot use
/// it.
impl FromRequestParts<Web> for RelyingParty {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, web: &Web) -> Result<Self> {
        let party = Self::of(web.settings(), web.listener())?;
        let page = parts.headers.get(ORIGIN).and_then(|value| value.to_str().ok());
        party.check_page(page.unwrap_or_default())?;
        Ok(party)
    }
}

/// The query string. Parameters that `T` does not have are ignored.
pub struct Query<T>(pub T);

impl<T: DeserializeOwned> FromRequestParts<Web> for Query<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &Web) -> Result<Self> {
        parse_pairs(parts.uri.query().unwrap_or_default().as_bytes()).map(Self)
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct ByPrefix {
    /// Return only names that start with this prefix.
    #[serde(default)]
    #[param(inline)]
    pub prefix: Prefix,
}

pub fn parse_pairs<T: DeserializeOwned>(encoded: &[u8]) -> Result<T> {
    let pairs = serde_urlencoded::Deserializer::new(form_urlencoded::parse(encoded));
    let parsed = serde_path_to_error::deserialize(pairs);
    Ok(parsed.map_err(|error| json::describe(error.path(), error.inner()))?)
}

/// A path parameter. The type `T` determines the parameter's name, through [`PathPart`].
pub struct Path<T>(pub T);

pub trait PathPart: FromStr<Err = Invalid> {
    const NAME: &str;

    fn malformed(why: Invalid) -> Error;
}

macro_rules! path_parts {
    ($($type:ty = $name:literal, $malformed:expr;)*) => {$(
        impl PathPart for $type {
            const NAME: &str = $name;

            fn malformed(why: Invalid) -> Error {
                $malformed(why)
            }
        }
    )*};
}

path_parts! {
    AccountId = "account_id", |_| Error::not_found("account");
    SessionId = "session_id", |_| Error::not_found("session");
    TokenId = "token_id", |_| Error::not_found("token");
    DeviceId = "device_id", |_| Error::not_found("device");
    InvitationId = "invitation_id", |_| Error::not_found("invitation");
    PasskeyId = "passkey_id", |_| Error::not_found("factor");
    CrewId = "crew_id", |_| Error::not_found("crew record");
    BarredId = "barred_id", |_| Error::not_found("barred record");
    GrantId = "grant_id", |_| Error::not_found("grant");
    ResourceId = "resource_id", |_| Hidden::Resource.into();
    RoleGrantId = "role_grant_id", |_| Error::not_found("role grant");
    JobId = "job_id", |_| Error::not_found("job");
    RepositoryId = "repository_id", |_| Error::unknown_repository();
    IncidentId = "incident_id", |_| Hidden::Incident.into();
    SharingGrantId = "sharing_grant_id", |_| Hidden::Incident.into();
    WrappedKeyId = "wrapped_key_id", |_| Hidden::Incident.into();
    LinkId = "link_id", |_| Hidden::Incident.into();
    StreamId = "stream_id", |_| Error::not_found("stream");
    ChunkIndex = "chunk_index", |_| Error::not_found("chunk");
    RelationshipId = "relationship_id", |_| Error::not_found("relationship");
    PublicKeyId = "key_id", |_| Error::not_found("key");
    ReleaseId = "request_id", |_| Error::not_found("request");
    IncidentMode = "incident_mode", |_| Error::not_found("mode");
    UploadId = "upload_id", |_| unknown_upload();
    RepositoryName = "name", |why: Invalid| Error::new(Code::NameInvalid, why.to_string());
    TeamName = "team", |_| Hidden::Team.into();
    Username = "username", |_| Error::not_found("account");
    NamespaceName = "namespace", |why: Invalid| Error::invalid(why.to_string());
    Digest = "digest", |why: Invalid| Error::new(Code::DigestInvalid, why.to_string());
}

impl<T: PathPart> FromRequestParts<Web> for Path<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &Web) -> Result<Self> {
        let part = path_part(parts).await?;
        part.map(Self).ok_or_else(|| Error::internal(format!("the route has no {}", T::NAME)))
    }
}

pub async fn path_part<T: PathPart>(parts: &mut Parts) -> Result<Option<T>> {
    path_text(parts, T::NAME).await?.map(|text| text.parse().map_err(T::malformed)).transpose()
}

pub async fn path_text(parts: &mut Parts, name: &str) -> Result<Option<String>> {
    let all = RawPathParams::from_request_parts(parts, &()).await;
    let all = all.map_err(|_| Error::invalid("the path is not UTF-8"))?;
    Ok(all.iter().find(|(found, _)| *found == name).map(|(_, text)| text.to_owned()))
}
