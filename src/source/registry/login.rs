//! Gets a request through to a registry: finds its scheme, and answers its challenge.

use std::time::{Duration, Instant};

use http_auth::ChallengeRef;
use reqwest::header::{self, HeaderValue};
use reqwest::{Method, StatusCode};
use url::Url;

use crate::api::Reason;
use crate::format::limits;
use crate::oci::url::OciUrl;
use crate::source::auth::Login;
use crate::source::http::{Answer, Call, FetchError, Head, Reply, refuse_web_page};
use crate::source::sessions::Session;
use crate::source::{Freshness, Source, is_loopback};

/// What the distribution specification says a token without `expires_in` lasts.
const DEFAULT_LIFETIME: Duration = Duration::from_mins(1);
const LONGEST_LIFETIME: Duration = Duration::from_hours(1);

/// What a request does to a repository, which its token must allow.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Pull,
    Push,
}

impl Action {
    fn right(self, url: &OciUrl) -> String {
        let verb = match self {
            Self::Pull => "pull from",
            Self::Push => "push to",
        };
        format!("to {verb} {}/{}", url.host, url.repository)
    }
}

/// Sends requests to one repository of one registry, as one user.
pub struct Authenticator<'a> {
    pub source: &'a Source,
    pub url: &'a OciUrl,
    pub login: Option<&'a Login>,
    pub why_no_login: Option<&'a str>,
    /// Names the session, which holds the token for this action.
    pub session: String,
    pub action: Action,
    pub freshness: Freshness,
}

/// What meets a challenge.
struct Grant {
    authorization: HeaderValue,
    lifetime: Duration,
}

impl Authenticator<'_> {
    pub async fn fetch(&self, call: Call, limit: usize) -> Result<Reply, FetchError> {
        self.exchange(
            call,
            |call| self.source.http.fetch(call, limit),
            |reply| &mut reply.head,
        )
        .await
    }

    /// Leaves the body to be read.
    pub async fn send(&self, call: Call) -> Result<Answer, FetchError> {
        self.exchange(
            call,
            |call| self.source.http.send(call),
            |answer| &mut answer.head,
        )
        .await
    }

    async fn exchange<T, F>(
        &self,
        call: Call,
        send: impl Fn(Call) -> F,
        head_of: fn(&mut T) -> &mut Head,
    ) -> Result<T, FetchError>
    where
        F: Future<Output = Result<T, FetchError>>,
    {
        let known = self.source.sessions.get(&self.session);
        let is_first_contact =
            known.is_none() && !self.source.sessions.has_spoken_tls(&self.url.host);
        let mut session = known.unwrap_or(Session {
            is_plain_http: false,
            authorization: None,
            expires: Instant::now() + DEFAULT_LIFETIME,
        });
        let attempt = |session: &Session| {
            let mut call = call.clone().authorized(session.authorization.clone());
            call.url
                .set_scheme(if session.is_plain_http {
                    "http"
                } else {
                    "https"
                })
                .ok();
            Box::pin(send(call))
        };

        let mut answer = match attempt(&session).await {
            // A server that has spoken TLS is never asked in plain HTTP.
            Err(FetchError::NoAnswer(_))
                if is_first_contact && self.allows_plain_http(&call.url) =>
            {
                session.is_plain_http = true;
                attempt(&session).await?
            }
            answer => answer?,
        };

        if !session.is_plain_http {
            self.source.sessions.note_tls(&self.url.host);
        }

        // A challenge from a server that a redirect led to is not the registry's, and gets no
        // answer.
        let head = head_of(&mut answer);
        if head.status == StatusCode::UNAUTHORIZED
            && head.direct
            && let Some(grant) = Box::pin(self.meet_challenge(head, session.is_plain_http)).await?
        {
            session.authorization = Some(grant.authorization);
            session.expires = Instant::now() + grant.lifetime;
            answer = attempt(&session).await?;
        }
        self.source.sessions.insert(&self.session, session);

        let head = head_of(&mut answer);
        head.needed_right = Some(self.action.right(self.url));
        // An anonymous token is no credential.
        if self.login.is_none() {
            head.had_credentials = false;
            head.why_no_credentials = self.why_no_login.map(Into::into);
        }
        Ok(answer)
    }

    fn allows_plain_http(&self, url: &Url) -> bool {
        is_loopback(url) || self.source.http.insecure()
    }

    async fn meet_challenge(
        &self,
        head: &Head,
        is_plain_http: bool,
    ) -> Result<Option<Grant>, FetchError> {
        let headers = head
            .headers
            .get_all(header::WWW_AUTHENTICATE)
            .iter()
            .filter_map(|value| value.to_str().ok());
        let challenges: Vec<_> = headers
            .filter_map(|value| http_auth::parse_challenges(value).ok())
            .flatten()
            .collect();
        let bearer = challenges
            .iter()
            .find(|challenge| challenge.scheme.eq_ignore_ascii_case("bearer"));
        match (bearer, self.login) {
            (Some(challenge), None | Some(Login::Password { .. } | Login::Refresh(_))) => {
                self.fetch_token(challenge, is_plain_http).await.map(Some)
            }
            (_, login) => {
                let authorization = login.and_then(Login::header);
                Ok(authorization.map(|authorization| Grant {
                    authorization,
                    lifetime: LONGEST_LIFETIME,
                }))
            }
        }
    }

    async fn fetch_token(
        &self,
        challenge: &ChallengeRef<'_>,
        is_plain_http: bool,
    ) -> Result<Grant, FetchError> {
        let call = self.token_request(challenge, is_plain_http)?;
        let reply = self
            .source
            .http
            .fetch(call.paced(self.freshness), limits::SIGNATURE_BYTES)
            .await?;
        if !reply.head.status.is_success() {
            let whom = if self.login.is_some() {
                "for the credentials"
            } else {
                "without credentials"
            };
            return Err(self.unauthorized(&format!(
                "gave no token {} {whom} ({})",
                self.action.right(self.url),
                reply.head.status_and_words()
            )));
        }
        refuse_web_page(&reply.head.server, &reply.body)?;

        let granted: serde_json::Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        let token = ["token", "access_token"]
            .iter()
            .filter_map(|key| granted[key].as_str())
            .find(|token| !token.is_empty());
        let Some(authorization) = token.and_then(|token| Login::Bearer(token.into()).header())
        else {
            return Err(self.unauthorized("sent a reply with no token in it"));
        };
        let promised = granted["expires_in"]
            .as_u64()
            .map_or(DEFAULT_LIFETIME, Duration::from_secs);
        // The margin keeps a token from expiring on its way to the registry.
        Ok(Grant {
            authorization,
            lifetime: promised.min(LONGEST_LIFETIME).mul_f32(0.9),
        })
    }

    fn token_request(
        &self,
        challenge: &ChallengeRef<'_>,
        is_plain_http: bool,
    ) -> Result<Call, FetchError> {
        let mut realm = match parameter(challenge, "realm").map(|realm| Url::parse(&realm)) {
            Some(Ok(realm)) if is_plain_http || realm.scheme() == "https" => realm,
            _ => {
                return Err(self.unauthorized("names no token service that is as secure as itself"));
            }
        };
        let mut asked = Vec::new();
        if let Some(service) = parameter(challenge, "service") {
            asked.push(("service", service));
        }
        let scopes = self.scopes(challenge);

        if let Some(Login::Refresh(token)) = self.login {
            let grant = [
                ("grant_type", "refresh_token"),
                ("client_id", "nodeimage"),
                ("refresh_token", token),
            ];
            let form = url::form_urlencoded::Serializer::new(String::new())
                .extend_pairs(grant)
                .extend_pairs(asked)
                .append_pair("scope", &scopes.join(" "))
                .finish();
            return Ok(Call::get(realm).hiding(token).sending(
                Method::POST,
                "application/x-www-form-urlencoded",
                form,
            ));
        }
        asked.extend(scopes.into_iter().map(|scope| ("scope", scope)));
        realm.query_pairs_mut().extend_pairs(asked);
        Ok(Call::get(realm).authorized(self.login.and_then(Login::header)))
    }

    /// Those that the challenge names, else what the request needs. A challenge to a read names only
    /// the right to pull, which is not enough for a read that is made as a pusher.
    fn scopes(&self, challenge: &ChallengeRef<'_>) -> Vec<String> {
        let to_pull = format!("repository:{}:pull", self.url.repository);
        let named = parameter(challenge, "scope").unwrap_or_default();
        let mut scopes: Vec<String> = named.split_whitespace().map(Into::into).collect();
        if scopes.is_empty() {
            scopes.push(to_pull.clone());
        }
        for scope in &mut scopes {
            if self.action == Action::Push && *scope == to_pull {
                scope.push_str(",push");
            }
        }
        scopes
    }

    fn unauthorized(&self, why: &str) -> FetchError {
        let host = &self.url.host;
        FetchError::Other(Reason::Unauthorized.because(match self.why_no_login {
            Some(remark) => format!("{host} {why}; {remark}"),
            None => format!("{host} {why}"),
        }))
    }
}

fn parameter(challenge: &ChallengeRef<'_>, name: &str) -> Option<String> {
    let (_, value) = challenge
        .params
        .iter()
        .find(|(key, _)| key.eq_ignore_ascii_case(name))?;
    Some(value.to_unescaped())
}
