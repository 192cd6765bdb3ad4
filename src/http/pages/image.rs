//! The page of one image or other artifact, at `/r/{name}:{tag}` or `/r/{name}@{digest}`.

use askama::Template;

use super::PageContext;
use super::commands::Commands;
use super::image_documents::Documents;
use crate::http::pages::html::render;
use crate::http::pages::humanize;
use crate::http::pipeline::Web;
use crate::http::pipeline::reply::Reply;
use crate::platform::audit::{TagChange, TagEvent};
use crate::policy::{Permit, can};
use crate::protocol::oci::documents::Severity;
use crate::protocol::oci::outline::Kind;
use crate::services::hold::RepositoryRecord;
use crate::services::registry::{Attachment, AttachmentKind, Contents, Inspection, Reference};
use crate::types::{KeyName, PageRequest, SearchText, Tag, Timestamp};

#[derive(Template)]
#[template(path = "pages/image.html")]
struct ImagePage {
    context: PageContext,
    repository: RepositoryRecord,
    tag: Option<Tag>,
    image: Inspection,
    /// `None` for a manager who may not pull.
    contents: Option<Contents>,
    documents: Documents,
    /// `None` if the registry would refuse the caller's pull.
    download: Option<String>,
    verify: Option<String>,
    may_delete_tag: bool,
    /// Only a manifest that no tag or index needs is offered for deletion.
    may_delete_image: bool,
}

impl ImagePage {
    /// When the tag was last pushed, or else the manifest, and by whom.
    fn push(&self) -> (Timestamp, Option<&str>) {
        let (at, by) = match self.image.history.first() {
            Some(TagEvent { at, by, change: TagChange::Pushed(_) | TagChange::Imported(_) }) => {
                (*at, by.as_deref())
            }
            _ => (self.image.pushed_at, self.image.pushed_by.as_deref()),
        };
        (at, by.filter(|_| self.shows_names()))
    }

    /// A visitor learns no account's name, apart from the owner's.
    fn shows_names(&self) -> bool {
        !self.context.username().is_empty()
    }

    fn url_of(&self, Attachment { digest, file, .. }: &Attachment) -> String {
        let file = file.as_ref().map(|it| format!("?file={}", it.digest)).unwrap_or_default();
        format!("{}@{digest}{file}", self.context.repository_url(&self.repository.name))
    }

    fn signers(&self, attachment: &Attachment) -> Vec<&KeyName> {
        let verified = self.image.signatures.iter().filter(|it| it.attachment == attachment.digest);
        verified.map(|it| &it.key.name).collect()
    }
}

pub async fn show(
    web: &Web,
    context: PageContext,
    permit: &Permit<can::ViewRepository>,
    reference: Reference,
    search: &SearchText,
    request: &PageRequest,
) -> Reply {
    let (image, tag) = (web.registry.inspect(permit, &reference).await?, reference.tag().cloned());
    let (repository, commands) =
        (web.hold.repository(permit).await?, Commands::new(&context, &permit.name));
    let (mut contents, mut documents, mut download) = (None, Documents::default(), None);
    if let Ok(pull) = permit.also::<can::Pull>(context.now) {
        let Contents { outline, .. } =
            contents.insert(web.registry.contents(&pull, &image.digest).await?);
        if outline.is_attachment() {
            let (file, kind) = Documents::chosen_file(outline, context.value("file"));
            documents =
                Documents::of_file(web, &pull, file.as_ref(), kind, search, request).await?;
            download =
                file.filter(|_| outline.layers.len() > 1).map(|it| commands.fetch_file(kind, &it));
        } else {
            documents =
                Documents::attached(web, &pull, &image.summary.attachments, search, request)
                    .await?;
        }
        let is_served = !image.lacks_required_signature
            || permit.also::<can::PullUnsigned>(context.now).is_ok();
        download = download
            .or_else(|| Some(commands.download(tag.as_ref(), &image.digest, outline)))
            .filter(|_| is_served);
    }
    let may_delete = permit.also::<can::Delete>(context.now).is_ok();
    render(&ImagePage {
        verify: image
            .signatures
            .first()
            .filter(|_| contents.is_some())
            .map(|it| commands.verify(it)),
        may_delete_image: may_delete && image.tags.is_empty() && image.index.is_none(),
        may_delete_tag: may_delete
            && tag.as_ref().is_some_and(|it| !repository.keeping.is_immutable(it)),
        context,
        repository,
        tag,
        image,
        contents,
        documents,
        download,
    })
}
