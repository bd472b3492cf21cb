"""The search for a package across images."""

from fastapi import APIRouter, Request, Response

from imaginator.audit.package_index import PackageIndex
from imaginator.audit.package_search import find_package
from imaginator.errors import StoreError, UsageError
from imaginator.server.pages.failures import PageRoute
from imaginator.server.pages.rendering import paged, render
from imaginator.server.service import Service


def routes(service: Service) -> APIRouter:
    router = APIRouter(route_class=PageRoute)

    @router.get("/packages")
    def search_page(
        request: Request, name: str = "", below: str = "", older: bool = False, page: int = 1
    ) -> Response:
        name, below = name.strip(), below.strip()
        damage: list[StoreError] = []
        search = refusal = None
        try:
            if name:
                with PackageIndex(service.store, service.site.cache) as index:
                    search = find_package(index, name, below or None, damage.append)
        except UsageError as error:
            refusal = error
        matches = search.matches if search else []
        shown = [match for match in matches if older or match.newest]
        return render(
            request,
            "packages",
            400 if refusal else 200,
            query={"name": name, "below": below, "older": older},
            rows=paged(shown, page),
            images=len({match.image for match in shown}),
            left_out=len({match.image for match in matches if not (older or match.newest)}),
            search=search,
            refusal=refusal,
            damage=damage,
        )

    return router
