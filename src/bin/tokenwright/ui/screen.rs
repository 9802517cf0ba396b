//! The API that the page calls. The server keeps no session: each call carries all the pending
//! edits, and reads the file again.

use std::{fmt, path::PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use serde_json::{Value, json};
use tokenwright::{
    config::Problem,
    endpoint::{Mode, Service, grant},
    principal::digest,
};

use super::{
    controls::{self, Control},
    preview::{PreviewRequest, SCOPE_TABLE},
};
use crate::{
    check,
    edit::{self, Edit, Saved},
    impact::{self, Version},
    render, secrets,
};

/// The most groups of affected callers, and names in each, that the page gets. `tokenwright diff`
/// lists them all.
const SHOWN: usize = 40;

pub struct Screen {
    file: PathBuf,
    /// Salts the revision, so that the revision is not a plain digest of a file with secrets in it.
    salt: String,
    controls: Vec<Control>,
}

/// The error for a file that has changed on disk since the page read it.
#[derive(Debug)]
pub struct Stale;

/// The keys and indexes that lead to a layer.
type Layer = Vec<String>;

#[derive(Deserialize)]
struct Draft {
    revision: String,
    edits: Vec<PageEdit>,
    /// The layer that is being edited.
    #[serde(default)]
    layer: Layer,
    question: Option<PreviewRequest>,
    target: Option<String>,
}

#[derive(Deserialize)]
struct PageEdit {
    layer: Layer,
    key: String,
    value: Option<Value>,
}

impl Screen {
    pub fn new(file: PathBuf) -> Result<Self> {
        Ok(Self { file, salt: super::random_word()?, controls: controls::all() })
    }

    pub fn call(&self, name: &str, body: &[u8]) -> Result<Value> {
        let saved = Saved::read(&self.file)?;
        if name == "state" {
            return Ok(self.state(saved));
        }
        let mut draft: Draft =
            serde_json::from_slice(body).context("the request is not the page's")?;
        ensure!(draft.revision == self.revision(&saved), Stale);
        let edits: Vec<Edit> =
            draft.edits.drain(..).map(|it| self.edit(it)).collect::<Result<_>>()?;
        let mut document = saved.document.clone();
        edits
            .iter()
            .try_for_each(|edit| edit.apply(&mut document))
            .context("the file has no such layer")?;
        if name == "view" {
            return self.view(&draft, &edits, saved.document, document);
        }
        let mut checked = check::examine(document);
        if let Some(error) = checked.report.errors.first() {
            bail!("the filter would refuse this configuration: {error}");
        }
        match name {
            "apply" => {
                saved.replace_with(&edit::edited_text(&saved, &edits)?)?;
                Ok(self.state(Saved::read(&self.file)?))
            }
            "manifest" => {
                let has_hidden = secrets::hide_literals(&mut checked.document);
                let target = draft.target.unwrap_or_default();
                Ok(
                    json!({"text": render::with_defaults(&target, checked)?, "has_hidden": has_hidden}),
                )
            }
            _ => bail!("there is no such call"),
        }
    }

    fn revision(&self, saved: &Saved) -> String {
        base16ct::lower::encode_string(&digest(&[self.salt.as_bytes(), &saved.bytes].concat()))
    }

    /// Validates an edit. The page may change only the settings that it has controls for, and only
    /// in a layer.
    fn edit(&self, PageEdit { layer, key, value }: PageEdit) -> Result<Edit> {
        let control = self.controls.iter().find(|control| control.key == key);
        ensure!(
            control.is_some_and(|it| value.as_ref().is_none_or(|value| it.takes(value))),
            "there is no such setting"
        );
        require_layer(&layer)?;
        let value = control.zip(value).map(|(control, value)| control.written(value));
        Ok(Edit { layer, setting: key.split('.').map(Into::into).collect(), value })
    }

    fn state(&self, saved: Saved) -> Value {
        let (revision, is_read_only) = (self.revision(&saved), saved.is_read_only());
        let version = Version::new(saved.document);
        let names = |list: Option<&Value>, key| {
            let entries = list.and_then(Value::as_array).into_iter().flatten();
            Value::from_iter(entries.map(|entry| entry.get(key).and_then(Value::as_str)))
        };
        let document = &version.document;
        let policies = document.get("policies").and_then(Value::as_object).into_iter().flatten();
        let realms =
            [(None, document)].into_iter().chain(policies.map(|(name, it)| (Some(name), it)));
        let endpoints = version.config.routes.endpoints().filter_map(|endpoint| {
            let is_rewrite = matches!(endpoint.mode, Mode::Rewrite(_));
            (is_rewrite || matches!(endpoint.mode, Mode::Serve(Service::Issue))).then(|| {
                json!({"index": endpoint.index, "label": version.label(endpoint), "rewrites": is_rewrite, "exchanges": !is_rewrite && endpoint.offers(grant::TOKEN_EXCHANGE), "policy": endpoint.realm.policy})
            })
        });
        json!({
            "file": self.file.display().to_string(),
            "revision": revision,
            "read_only": is_read_only,
            "controls": self.controls,
            "scope_table": SCOPE_TABLE,
            "endpoints": Value::from_iter(endpoints),
            "realms": Value::from_iter(realms.map(|(policy, it)| json!({"policy": policy, "clients": names(it.get("clients"), "id")}))),
            "users": names(document.get("users"), "name"),
        })
    }

    fn view(&self, draft: &Draft, edits: &[Edit], old: Value, new: Value) -> Result<Value> {
        require_layer(&draft.layer)?;
        let report = check::examine(new.clone()).report;
        let (old, new) = (Version::new(old), Version::new(new));
        // A client inherits from the endpoint that it calls. Here that is the preview's endpoint.
        let mut layers = vec![edit::pointer(&draft.layer)];
        if draft.layer.iter().rev().nth(1).is_some_and(|list| list == "clients") {
            layers.extend(draft.question.as_ref().map(|it| format!("/endpoints/{}", it.endpoint)));
        }
        layers.extend((!draft.layer.is_empty()).then(String::new));
        let values = self.controls.iter().map(|control| {
            let [(saved, saved_in), (value, set_in)] = [&old, &new].map(|it| control.find(&it.document, &layers));
            let source = set_in.and_then(|depth| layers.get(depth));
            let state = json!({"value": value, "source": source, "own": set_in == Some(0), "saved": saved, "saved_own": saved_in == Some(0)});
            (control.key.clone(), state)
        });
        let changes = edits.iter().filter_map(|edit| {
            let [before, after] = [&old, &new].map(|it| it.document.pointer(&edit::pointer(&edit.path())));
            (before != after).then(|| json!({"layer": edit.layer, "key": edit.setting.join("."), "before": before, "after": after}))
        });
        let problems = |problems: &[Problem]| {
            Value::from_iter(
                problems.iter().map(|it| json!({"path": it.path, "message": it.message})),
            )
        };
        let is_valid = report.errors.is_empty();
        let answer = |version| draft.question.as_ref().and_then(|it| it.run(version).ok());
        Ok(json!({
            "values": Value::from_iter(values),
            "changes": Value::from_iter(changes),
            "errors": problems(&report.errors),
            "warnings": problems(&report.warnings),
            "before": answer(&old),
            "after": is_valid.then(|| answer(&new)),
            "affected": is_valid.then(|| affected(&old, &new)),
        }))
    }
}

fn require_layer(layer: &Layer) -> Result<()> {
    let steps = Vec::from_iter(layer.iter().map(String::as_str));
    ensure!(
        matches!(steps[..], [] | ["endpoints" | "clients", _] | ["policies", _, "clients", _]),
        "there is no such layer"
    );
    Ok(())
}

fn affected(old: &Version, new: &Version) -> Value {
    let groups = if old.document == new.document { Vec::new() } else { impact::compare(old, new) };
    let clients =
        std::collections::HashSet::<_>::from_iter(groups.iter().flat_map(|it| &it.clients)).len();
    let shown = groups.iter().take(SHOWN).map(|group| {
        let names = Vec::from_iter(group.clients.iter().take(SHOWN));
        json!({"endpoint": group.endpoint, "clients": names, "count": group.clients.len(), "others": group.others, "changes": group.changes})
    });
    json!({"clients": clients, "groups": Value::from_iter(shown), "more_groups": groups.len().saturating_sub(SHOWN)})
}

impl fmt::Display for Stale {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(
            "the file has changed on disk since this page read it, so nothing was written",
        )
    }
}

impl std::error::Error for Stale {}
