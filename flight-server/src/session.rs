//! One call's caller and settings, from its headers to its response.

use std::sync::Arc;

use facstore_physical::{Caller, Settings};
use futures::StreamExt;
use tonic::{Code, Request, Response};

use crate::auth::{Auth, Identity, Role};
use crate::connections::Call;
use crate::status::status;
use crate::wire_types::Driver;
use crate::{Replies, Result, Server};

pub(crate) struct Session {
    pub(crate) identity: Identity,
    pub(crate) driver: Driver,
    auth: Arc<Auth>,
    call: Call,
}

impl Server {
    /// Every call starts here. Any user may read; more takes [`Session::require`].
    pub(crate) fn session<T>(
        &self,
        request: &Request<T>,
    ) -> impl Future<Output = Result<Session>> + use<'_, T> {
        let (call, headers) = (Call::begin(request), request.metadata().clone());
        async move {
            let call = call?;
            let identity = self.auth.identify(&headers, call.from(), self.store.id()).await?;
            Ok(Session { identity, driver: Driver::of(&headers), auth: self.auth.clone(), call })
        }
    }
}

impl Session {
    pub(crate) fn require(&self, role: Role) -> Result<()> {
        let Identity { name, role: has, .. } = &self.identity;
        if *has < role {
            return Err(status(
                Code::PermissionDenied,
                format!("this takes the role {role}, and user {name:?} is a {has}"),
            ));
        }
        Ok(())
    }

    pub(crate) fn caller(&self) -> Caller {
        self.identity.role.caller(&self.identity.name)
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.identity.settings
    }

    pub(crate) fn set(&mut self, settings: Settings) {
        (self.identity.settings, self.identity.needs_new_token) = (settings, true);
    }

    pub(crate) fn respond<T>(&self, message: T) -> Result<Response<T>> {
        let mut response = Response::new(message);
        if self.identity.needs_new_token {
            self.auth.issue_token(&self.identity, response.metadata_mut())?;
        }
        Ok(response)
    }

    /// The call lasts as long as the stream.
    pub(crate) fn stream<T: 'static>(self, replies: Replies<T>) -> Result<Response<Replies<T>>> {
        let response = self.respond(replies)?;
        let call = self.call;
        Ok(response.map(|replies| replies.inspect(move |_| _ = &call).boxed()))
    }
}
