"""The search for a package across images."""

import contextlib
import functools

from fastapi import APIRouter, Request, Response

from imaginator.audit.package_index import PackageIndex
from imaginator.audit.package_search import find_package
from imaginator.errors import StoreError, UsageError
from imaginator.image.descriptions import Standing
from imaginator.server.pages.failures import PageRoute
from imaginator.server.pages.rendering import paged, render
from imaginator.server.service import Service
from imaginator.store.journals.descriptions import StreamStandings


def routes(service: Service) -> APIRouter:
    router, store = APIRouter(route_class=PageRoute), service.store

    @router.get("/packages")
    def search_page(
        request: Request, name: str = "", below: str = "", older: bool = False, page: int = 1
    ) -> Response:
        name, below = name.strip(), below.strip()
        damage: list[StoreError] = []
        search = refusal = None
        try:
            if name:
                with PackageIndex(store, service.site.cache) as index:
                    search = find_package(index, name, below or None, damage.append)
        except UsageError as error:
            refusal = error
        matches = search.matches if search else []
        shown = [match for match in matches if older or match.newest]
        gaps: dict[str, list[str]] = {}
        for gap in (it for it in (search.gaps if search else ()) if older or it.newest):
            gaps.setdefault(gap.reason, []).append(gap.image)
        standings = functools.cache(lambda stream: StreamStandings(store.view(stream)))

        @functools.cache
        def standing_of(stream: str, image: str) -> Standing | None:
            with contextlib.suppress(StoreError):  # It has just been collected, or the search has said why.
                return standings(stream).of(store.find(image))
            return None

        return render(
            request,
            "packages",
            400 if refusal else 200,
            query={"name": name, "below": below, "older": older},
            rows=paged(shown, page),
            standing_of=standing_of,
            gaps=gaps,
            unbuilt=[name for name, it in service.streams().items() if it.image is None] if search else [],
            images=len({match.image for match in shown}),
            left_out=len({match.image for match in matches if not (older or match.newest)}),
            search=search,
            refusal=refusal,
            damage=damage,
        )

    return router
