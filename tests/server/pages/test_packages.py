from imaginator.image.record import Package
from tests.server.pages.documents import visit
from tests.server.servers import serving_site
from tests.server.team import commit
from tests.store.stores import tree_with


def test_the_search_passes_over_trials_and_says_what_it_cannot_see(site):
    old, fixed = ((Package("openssl", version),) for version in ("1.0", "2.0"))
    commit(site.store, tree_with(1), "patched", packages=old, variant="tried", trial="COLOUR=red")
    commit(site.store, tree_with(2), "patched", packages=fixed)
    exposed = commit(site.store, tree_with(3), "exposed", packages=old).name
    bare = commit(site.store, tree_with(4), "bare", packages=()).name
    with serving_site(site) as api:
        page = visit(api, "/packages", name="openssl", below="2.0")
        older = visit(api, "/packages", name="openssl", below="2.0", older="on")
    assert f"1 newest image and 1 older one Image Package Version Notes {exposed} openssl" in page.text
    assert [it for it in page.values("span", "class") if "badge" in it] == ["badge failed"]
    assert "openssl 1.0 trial: COLOUR=red" in older.text
    assert "1 stream without an image: bootstrap/tiny" in page.text
    assert f"1 image: {bare} It has no package list" in page.text
