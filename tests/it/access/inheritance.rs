//! A repository takes its namespace's settings unless it has its own.

use super::{Payments, rights};
use crate::support::*;

const NAMESPACE: &str = "/v1/hold/namespaces/payments";

#[tokio::test]
async fn visibility_follows_the_namespace_until_the_repository_has_its_own() {
    let Payments { app, lead, dev, .. } = Payments::new().await;
    let crew = app.crew("crew", "reader").await.docker().await;
    dev.docker().await.push("payments/keys").await.is(201);
    let keys = lead.repository_path("payments/keys").await;
    let pulls =
        async || [rights(&crew, "payments/api").await, rights(&crew, "payments/keys").await];

    lead.patch(&keys, json!({"visibility": "private"})).await.is(200);
    dev.patch(NAMESPACE, json!({"visibility": "hold"})).await.is(403);
    assert_eq!(pulls().await, ["", ""]);
    lead.patch(NAMESPACE, json!({"visibility": "hold"})).await.is(200);
    assert_eq!(pulls().await, ["pull", ""]);
    lead.patch(&keys, json!({"inherit_visibility": true})).await.is(200);
    assert_eq!(pulls().await, ["pull", "pull"]);
    lead.patch(NAMESPACE, json!({"visibility": null})).await.is(200);
    assert_eq!(pulls().await, ["", ""]);
}

#[tokio::test]
async fn immutable_tags_are_inherited_and_can_be_replaced() {
    let Payments { lead, .. } = &Payments::new().await;
    let (docker, api) = (lead.docker().await, lead.repository_path("payments/api").await);
    let moves = async |tag: &str, layer| {
        docker.push_image("payments/api", tag, &Image::new(layer)).await.status == 201
    };
    lead.patch(NAMESPACE, json!({"immutable_tags": ["v*"]})).await.is(200);
    assert_eq!(
        [moves("v1", "a").await, moves("v1", "b").await, moves("latest", "b").await],
        [true, false, true]
    );
    lead.patch(&api, json!({"immutable_tags": ["latest"]})).await.is(200);
    assert_eq!([moves("v1", "c").await, moves("latest", "c").await], [true, false]);
    lead.patch(&api, json!({"immutable_tags": []})).await.is(200);
    assert_eq!([moves("v1", "d").await, moves("latest", "d").await], [true, true]);
    lead.patch(&api, json!({"immutable_tags": null})).await.is(200);
    assert_eq!([moves("v1", "e").await, moves("latest", "e").await], [false, true]);
}

#[tokio::test]
async fn collection_applies_inherited_retention_and_spares_inherited_immutable_tags() {
    let Payments { app, lead, .. } = Payments::new().await;
    let docker = lead.docker().await;
    for tag in ["v1", "a", "b", "c"] {
        app.wait(SECOND).await;
        for name in ["payments/inherits", "payments/own"] {
            docker.push_image(name, tag, &Image::new(tag)).await.is(201);
        }
    }
    lead.patch(NAMESPACE, json!({"retention": {"keep_last": 1}, "immutable_tags": ["v*"]}))
        .await
        .is(200);
    lead.patch(&lead.repository_path("payments/own").await, json!({"retention": {"keep_last": 2}}))
        .await
        .is(200);
    app.collect().await;
    for (name, kept) in
        [("payments/inherits", &["c", "v1"][..]), ("payments/own", &["b", "c", "v1"])]
    {
        assert_eq!(docker.on(name).await.tags(name).await, kept);
    }
}
