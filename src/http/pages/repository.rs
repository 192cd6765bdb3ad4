//! A repository's page, at `/r/{name}`: its tags, its untagged manifests and its README. An address with a
//! tag or a digest leads on to the image's page.

use askama::Template;
use axum::extract::{FromRequestParts, State};
use axum::http::request::Parts;
use serde::Deserialize;

use super::commands::Commands;
use super::{Form, PageContext, Paging, Search, image, markdown};
use crate::error::{Error, Result};
use crate::http::pages::html::render;
use crate::http::pages::humanize;
use crate::http::pipeline::Web;
use crate::http::pipeline::extract::{Path, caller, path_text};
use crate::http::pipeline::reply::Reply;
use crate::http::pipeline::route::{Accepts, RateClass, Route, StepUp};
use crate::platform::audit::Action;
use crate::policy::{Permit, can};
use crate::protocol::oci::bounded::Short;
use crate::protocol::oci::outline::Kind;
use crate::services::hold::RepositoryRecord;
use crate::services::registry::{
    AttachmentKind, ListedImage, MAX_EXAMINED, MainImage, Reference, TagSearch, TaggedImage,
};
use crate::types::{Digest, ImageReference, Listing, PageRequest, Tag, Total, counted};

pub(super) const ROWS_PER_PAGE: usize = 25;

pub fn routes(root: &str) -> Vec<Route> {
    let page = |path: &str| {
        Route::page(path, show).does(Action::RepositoryRead, "Show a repository or an image")
    };
    let for_visitors = |path| page(path).accepts(Accepts::CookieOrNone).rate(RateClass::Viewer);
    let mut routes = match root {
        "/admin" => vec![page("/admin/r/{*image}")],
        _ => vec![for_visitors("/r/{*image}"), for_visitors("/repositories/{repository_id}")],
    };
    let by_id = format!("{root}/repositories/{{repository_id}}");
    routes.extend([
        page(&by_id),
        Route::submit(format!("{by_id}/tags/delete"), delete_tags, StepUp::OnPrivateListener)
            .does(Action::ManifestDelete, "Delete tags")
            .confirms(
                "Delete from the repository",
                "Nobody can pull by a deleted tag. Its image can still be pulled by digest, until a retention rule removes it.",
            ),
        Route::submit(format!("{by_id}/images/delete"), delete_image, StepUp::OnPrivateListener)
            .does(Action::ManifestDelete, "Delete an untagged manifest")
            .confirms(
                "Delete from the repository",
                "Nobody can pull by this digest any more. This cannot be undone.",
            ),
    ]);
    routes
}

/// The repository in a page's path, by name or by ID, and the image in it if the path names one.
struct Address {
    permit: Permit<can::ViewRepository>,
    image: Option<Reference>,
}

impl FromRequestParts<Web> for Address {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, web: &Web) -> Result<Self> {
        let actor = caller(&parts.extensions)?.actor.clone();
        let (permit, image) = match path_text(parts, "image").await? {
            Some(text) => {
                let ImageReference { repository, tag, digest } =
                    text.trim_end_matches('/').parse().map_err(|_| Error::unknown_repository())?;
                let permit = web.hold.authorize_by_name(&actor, web.listener(), &repository).await;
                (permit, digest.map(Reference::Digest).or(tag.map(Reference::Tag)))
            }
            None => {
                let Path(id) = Path::from_request_parts(parts, web).await?;
                (web.hold.authorize_by_id(&actor, web.listener(), &id).await, None)
            }
        };
        // A prompt to sign in would tell a visitor that the repository exists.
        let hide = |error: Error| match error.denial() {
            Some(_) => error.disguised_as(Error::unknown_repository()),
            None => error,
        };
        Ok(Self { permit: permit.map_err(hide)?, image })
    }
}

#[derive(Template)]
#[template(path = "pages/repository.html")]
struct RepositoryPage {
    context: PageContext,
    repository: RepositoryRecord,
    list: List,
    /// `None` if the repository is empty, or the caller may not pull.
    main: Option<MainImage>,
    command: Option<String>,
    readme: Readme,
    can_manage: bool,
    may_push: bool,
    may_delete: bool,
    /// `None` if the repository cannot be starred from this page.
    is_starred: Option<bool>,
}

enum List {
    Tags(Listing<TaggedImage>),
    Untagged(Listing<ListedImage>),
}

#[derive(Default)]
struct Readme {
    /// One line to show if the repository has no description of its own.
    summary: Option<Short>,
    html: Option<String>,
    is_from_image: bool,
    link: Option<String>,
}

impl Readme {
    fn of(repository: &RepositoryRecord, main: Option<&MainImage>) -> Self {
        let (description, documentation) = main
            .map_or((None, None), |it| (it.description.as_deref(), it.documentation.as_deref()));
        let link = documentation
            .filter(|it| markdown::is_safe_link(it) && !it.contains(char::is_whitespace));
        let longer = repository.readme.as_deref().or(documentation.filter(|_| link.is_none()));
        Self {
            summary: description
                .filter(|_| longer.is_some())
                .and_then(|it| it.lines().next())
                .map(Short::from),
            html: longer.or(description).map(markdown::to_html),
            is_from_image: repository.readme.is_none(),
            link: link.map(str::to_owned),
        }
    }
}

impl RepositoryPage {
    /// The tag for the `docker pull` that comes with a shared token. Such a token can only pull.
    fn shared_tag(&self) -> Option<&Tag> {
        let is_pullable =
            |it: &&MainImage| it.outline.kind() == Kind::Image && !it.lacks_required_signature;
        self.main.as_ref().filter(is_pullable).map(|it| &it.tag)
    }

    fn is_deletable(&self, tag: &Tag) -> bool {
        self.may_delete && !self.repository.keeping.is_immutable(tag)
    }
}

#[derive(Deserialize)]
struct TagsForm {
    /// Set by the button in one tag's row, which ignores the checkboxes.
    only: Option<Tag>,
    #[serde(default)]
    selected: Vec<Tag>,
}

#[derive(Deserialize)]
struct ImageForm {
    only: Digest,
}

async fn show(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    Address { permit, image }: Address,
    context: PageContext,
    Search(search): Search<TagSearch>,
    Paging(request): Paging,
) -> Reply {
    let request = PageRequest { limit: ROWS_PER_PAGE, ..request };
    if let Some(reference) = image {
        return image::show(&web, context, &permit, reference, &search.q, &request).await;
    }
    let (repository, now) = (web.hold.repository(&permit).await?, context.now);
    let list = match context.value("view") {
        "untagged" => List::Untagged(web.registry.untagged(&permit, &request).await?),
        _ => List::Tags(web.registry.images(&permit, &search, &request).await?),
    };
    let main = match permit.also(now) {
        Ok(pull) => web.registry.main_image(&pull).await?,
        Err(_) => None,
    };
    let is_served = |it: &&MainImage| {
        !it.lacks_required_signature || permit.also::<can::PullUnsigned>(now).is_ok()
    };
    let commands = Commands::new(&context, &permit.name);
    render(&RepositoryPage {
        command: main
            .as_ref()
            .filter(is_served)
            .map(|it| commands.download(Some(&it.tag), &it.digest, &it.outline)),
        readme: Readme::of(&repository, main.as_ref()),
        can_manage: permit.also::<can::ManageRepository>(now).is_ok(),
        may_push: permit.also::<can::Push>(now).is_ok(),
        may_delete: permit.also::<can::Delete>(now).is_ok(),
        is_starred: match context.is_dashboard() || context.username().is_empty() {
            true => None,
            false => web.pds_client.is_starred(&permit).await?,
        },
        context,
        repository,
        list,
        main,
    })
}

async fn delete_tags(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::Delete>,
    context: PageContext,
    Form(TagsForm { only, selected }): Form<TagsForm>,
) -> Reply {
    let deleted =
        web.registry.delete_tags(&permit, &only.map_or(selected, |tag| vec![tag])).await?;
    // An image's page is gone with its tag.
    let list = context.repository_url(&permit.name);
    let is_on_list = context.here.split('?').next() == Some(&list);
    context.done_at(
        if is_on_list { &context.here } else { &list },
        format!("Deleted {}.", counted(deleted, "tag")),
    )
}

async fn delete_image(
    State(web): State<Web>,
    _: Permit<can::Browse>,
    permit: Permit<can::Delete>,
    context: PageContext,
    Form(ImageForm { only }): Form<ImageForm>,
) -> Reply {
    web.registry.delete_untagged(&permit, only).await?;
    context.done_at(
        &format!("{}?view=untagged", context.repository_url(&permit.name)),
        "The image was deleted.",
    )
}
