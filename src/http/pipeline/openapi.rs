//! Generates a listener's OpenAPI 3.1 document from its routes.

use std::collections::BTreeMap;

use axum::extract::State;
use serde_json::{Value, json};
use utoipa::ToSchema;
use utoipa::openapi::{RefOr, Schema};

use super::Web;
use super::reply::{Reply, ok};
use super::route::{Accepts, BodyKind, Route, Shape, Spec};
use crate::policy::Listener;

type Schemas = Vec<(String, RefOr<Schema>)>;

/// Registers a type's schema and the schemas it depends on, and returns a reference to the type's
/// schema.
pub type Describe = fn(&mut Schemas) -> Value;

pub fn describe<T: ToSchema>(schemas: &mut Schemas) -> Value {
    T::schemas(schemas);
    // Inline a generic type's schema, because all of its instantiations have the same name.
    if std::any::type_name::<T>().contains('<') {
        return json!(T::schema());
    }
    schemas.push((T::name().into_owned(), T::schema()));
    reference(&T::name())
}

pub fn route(path: &str) -> Route {
    Route::get(path, serve).open_to_all("Get this listener's OpenAPI document")
}

async fn serve(State(web): State<Web>) -> Reply {
    ok(document(&web))
}

fn document(web: &Web) -> Value {
    let listener = web.listener();
    let mut schemas = Schemas::new();
    let mut paths = BTreeMap::<String, BTreeMap<String, Value>>::new();
    for spec in web.specs().iter().filter(|spec| !spec.is_page) {
        let operation = operation(spec, &mut schemas);
        paths
            .entry(spec.path.clone())
            .or_default()
            .insert(spec.method.as_str().to_lowercase(), operation);
    }
    let mut schemas: BTreeMap<_, _> =
        schemas.into_iter().map(|(name, it)| (name, json!(it))).collect();
    let problem = object(json!({"code": {"type": "string"}, "message": {"type": "string"}}));
    schemas.insert("Error".into(), object(json!({"error": problem})));
    schemas
        .insert("OciError".into(), object(json!({"errors": {"type": "array", "items": problem}})));

    let text = json!({"type": "string"});
    schemas.insert("OAuthError".into(), object(json!({"error": text, "error_description": text})));
    schemas.insert("XrpcError".into(), object(json!({"error": text, "message": text})));

    let cookie =
        if listener == Listener::Public { "purser_session" } else { "purser_admin_session" };
    let bearer = |what| json!({"type": "http", "scheme": "bearer", "description": what});
    let title = if listener == Listener::Public { "Purser" } else { "Purser for operators" };
    json!({
        "openapi": "3.1.0",
        "info": {"title": title, "version": env!("CARGO_PKG_VERSION")},
        "paths": paths,
        "components": {
            "schemas": schemas,
            "securitySchemes": {
                "session": bearer("From POST /v1/auth/login"),
                "cookie": {"type": "apiKey", "in": "cookie", "name": cookie},
                "access_token": bearer("From POST /v1/account/tokens"),
                "jwt": bearer("From POST /v1/auth/jwt; at the gate, also from a trusted issuer"),
                "registry_token": bearer("From /auth/token"),
                "service_token": bearer("From the caller's PDS, by com.atproto.server.getServiceAuth"),
            },
        },
    })
}

fn operation(spec: &Spec, schemas: &mut Schemas) -> Value {
    let in_path = spec.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
    let in_path = in_path.map(
        |name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}}),
    );
    let in_query = spec.query.iter().map(|it| json!(it));
    let failure = match spec.errors.schema {
        Some(name) => json!({"application/json": {"schema": reference(name)}}),
        None => json!({"text/html": {}}),
    };
    let success = match spec.reply {
        Some((shape, describe)) => {
            json!({"application/json": {"schema": shaped(shape, describe(schemas))}})
        }
        None => json!({}),
    };
    let mut operation = BTreeMap::from([
        ("summary", json!(spec.summary)),
        ("security", security(spec.accepts)),
        ("parameters", in_path.chain(in_query).collect()),
        (
            "responses",
            json!({
                spec.status.to_string(): {"description": "Done", "content": success},
                "default": {"description": "Refused or failed", "content": failure},
            }),
        ),
    ]);
    if let Some(media_type) = media_type(spec.body) {
        let schema = spec.request.map_or(json!({}), |describe| describe(schemas));
        operation.insert("requestBody", json!({"content": {media_type: {"schema": schema}}}));
    }
    json!(operation)
}

fn media_type(body: BodyKind) -> Option<&'static str> {
    match body {
        BodyKind::None => None,
        BodyKind::Json | BodyKind::LargeJson => Some("application/json"),
        BodyKind::Form | BodyKind::LargeForm => Some("application/x-www-form-urlencoded"),
        BodyKind::Manifest => Some("application/vnd.oci.image.manifest.v1+json"),
        BodyKind::Chunk => Some("multipart/form-data"),
        BodyKind::Blob => Some("application/octet-stream"),
    }
}

fn security(accepts: Accepts) -> Value {
    match accepts {
        Accepts::Nothing | Accepts::ViewerLink | Accepts::CookieOrNone => json!([]),
        Accepts::Cookie => json!([{"cookie": []}]),
        Accepts::Session => json!([{"session": []}, {"cookie": []}]),
        Accepts::SessionOrToken => json!([{"session": []}, {"cookie": []}, {"access_token": []}]),
        Accepts::Service => json!([{"service_token": []}, {"session": []}, {"cookie": []}]),
        Accepts::ServiceOrNone => {
            json!([{"service_token": []}, {"session": []}, {"cookie": []}, {}])
        }
        Accepts::SessionOrJwt => json!([{"session": []}, {"cookie": []}, {"jwt": []}]),
        Accepts::Gate | Accepts::Forwarded => {
            json!([{"session": []}, {"cookie": []}, {"jwt": []}, {"access_token": []}])
        }
        Accepts::RegistryToken => json!([{"registry_token": []}]),
        Accepts::RegistryTokenOrNone => json!([{"registry_token": []}, {}]),
    }
}

fn shaped(shape: Shape, schema: Value) -> Value {
    match shape {
        Shape::Bare => schema,
        Shape::Named(name) => object(json!({name: schema})),
        Shape::Listing(plural) => object(json!({
            plural: {"type": "array", "items": schema},
            "next_cursor": {"type": ["string", "null"]},
            "previous_cursor": {"type": ["string", "null"]},
            "total": {"type": "integer"},
            "total_is_exact": {"type": "boolean"},
        })),
        Shape::Page(plural) => object(json!({
            plural: {"type": "array", "items": schema},
            "next_cursor": {"type": ["string", "null"]},
        })),
    }
}

/// Returns the schema of an object in which all of `properties` are required.
fn object(properties: Value) -> Value {
    let required: Vec<_> = properties.as_object().into_iter().flat_map(|it| it.keys()).collect();
    json!({"type": "object", "required": required, "properties": properties})
}

fn reference(name: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{name}")})
}
