"""The console: who may write through it, and how it looks and works in Chromium."""

import asyncio
import base64
import json
import os
import ssl
import subprocess
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
import urllib3
from playwright.async_api import async_playwright, expect

from in_process import mpcd
from mpcd.service.opcua import open_client
from mpcd.service.scada import Scada
from mpcd.service.status.logins import user_line
from mpcd.simulation.server import plant_server
from mpcd_models.errors import InputError
from served import serve
from servers import free_port, program
from sites import SITE, TAGS, daily_demand, site, write_demand, write_site

PASSWORD = "correct horse ë"
USERS = f"[status.users]\n{user_line('duty', PASSWORD)}\n"
OUT = {"kind": "pump_out", "applies_to": ["P2"], "for": "3 h", "reason": "seal"}
MARKUP = """<img src=x onerror="document.title='run'">"""
SCREENS = {"laptop": (1280, 800), "phone": (390, 844)}
expect.set_options(timeout=120_000)


def basic(name="duty", password=PASSWORD):
    return {"Authorization": "Basic " + base64.b64encode(f"{name}:{password}".encode()).decode()}


async def made(daemon):
    return [own["text"] for own in (await daemon.status())["overrides"]]


def test_without_users_nothing_can_be_written(tmp_path):
    async def visit(daemon):
        for path in ("login", "overrides", "overrides/preview"):
            answer = await daemon.ask(path, "POST", json=OUT, headers=basic())
            assert (answer.status, "names no users" in answer.json()["error"]) == (403, True)
        page = await daemon.ask()
        assert b"<form" not in page.data and "Set-Cookie" not in page.headers
        assert "frame-ancestors" not in page.headers["Content-Security-Policy"]
        assert await made(daemon) == []

    serve(tmp_path, visit)


def test_a_write_needs_a_login_and_this_pages_origin(tmp_path):
    async def visit(daemon):
        origin = daemon.url.rstrip("/")
        login = {"name": "duty", "password": PASSWORD}
        cookie = (await daemon.ask("login", "POST", json=login)).headers["Set-Cookie"]
        assert "HttpOnly" in cookie and "SameSite=Strict" in cookie
        session = {"Cookie": cookie.partition(";")[0]}
        for status, headers in [
            (401, {}),
            (401, basic(password="wrong")),
            (401, basic(name="nobody")),
            (401, {"Cookie": session["Cookie"][:-9] + 'AAAAAA=="', "Origin": origin}),
            (403, session),
            (403, session | {"Origin": "http://127.0.0.1:1"}),
            (403, session | {"Origin": "null"}),
            (403, basic() | {"Origin": "https://elsewhere.example"}),
            (403, basic() | {"Host": "rebound.example", "Origin": "http://rebound.example"}),
            (403, basic() | {"X-Forwarded-For": "192.0.2.7"}),
            (415, session | {"Origin": origin, "Content-Type": "text/plain"}),
        ]:
            answer = await daemon.ask("overrides", "POST", json=OUT, headers=headers)
            assert (answer.status, await made(daemon)) == (status, []), headers
        ours = session | {"Origin": origin}
        answer = await daemon.ask("overrides", "POST", json=OUT | {"author": "boss"}, headers=ours)
        assert (answer.status, answer.json()["override"]["author"]) == (201, "duty")
        route = f"overrides/{answer.json()['override']['id']}"
        assert (await daemon.ask(route, "DELETE")).status == 401
        await daemon.ask("logout", "POST", json={}, headers=ours)
        assert (await daemon.ask(route, "DELETE", headers=ours)).status == 401
        assert await made(daemon) == ["P2 out of service"]
        assert (await daemon.ask(route, "DELETE", headers=basic())).status == 200
        assert (await daemon.ask(route, "DELETE", headers=basic())).status == 404
        events = (await daemon.ask("events.json")).json()["events"]
        assert [(e["text"][:18], e["author"]) for e in events] == [
            ("Override withdrawn", "duty"),
            ("Override made: P2 ", "duty"),
        ]

    serve(tmp_path, visit, status=USERS)


def test_guessing_is_cut_off_even_side_by_side(tmp_path):
    async def visit(daemon):
        guesses = (
            daemon.ask("login", "POST", json={"name": "duty", "password": str(i)})
            for i in range(12)
        )
        assert sorted(a.status for a in await asyncio.gather(*guesses)) == [401] * 5 + [429] * 7
        assert (await daemon.ask("overrides", "POST", json=OUT, headers=basic())).status == 429

    serve(tmp_path, visit, status=USERS)


def test_a_bad_request_is_named_and_changes_nothing(tmp_path):
    async def visit(daemon):
        for change, words in [
            ({"kind": "explode"}, "kind: no kind of override"),
            ({"kind": None}, "kind: "),
            ({"applies_to": {"a": 1}}, "applies_to: "),
            ({"for": 3}, "for: 3 is not a number with a unit"),
            ({"until": "soon", "for": None}, 'until: "soon" is not a time'),
            ({"reason": "x" * 301}, "reason: "),
            ({"reason": "\ud800"}, "reason: "),
            ({"colour": "red"}, "colour: unknown key"),
        ]:
            body = json.dumps(OUT | change).encode()
            headers = basic() | {"Content-Type": "application/json"}
            answer = await daemon.ask("overrides", "POST", body=body, headers=headers)
            assert (answer.status, answer.json()["error"][: len(words)]) == (400, words)
        for body, status in ((b"[", 400), (b"[" * 60000, 400), (b" " * 70000, 413)):
            assert (
                await daemon.ask("overrides", "POST", body=body, headers=headers)
            ).status == status
        assert await made(daemon) == []

    serve(tmp_path, visit, status=USERS)


def test_with_tls_it_may_be_written_under_any_name(tmp_path):
    command = "openssl req -x509 -newkey rsa:2048 -nodes -keyout k.pem -out c.pem -subj /CN=pumps"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    context = ssl.create_default_context(cafile=tmp_path / "c.pem")
    context.check_hostname = False

    async def visit(daemon):
        pool = urllib3.PoolManager(ssl_context=context, assert_hostname=False, retries=False)
        headers = {"Host": "pumps.example", "Origin": "https://pumps.example"}
        url, login = daemon.url.replace("http:", "https:"), {"name": "duty", "password": PASSWORD}
        answer = await asyncio.to_thread(
            pool.request, "POST", url + "login", json=login, headers=headers
        )
        assert answer.status == 200 and "Secure" in answer.headers["Set-Cookie"]

    tls = 'certificate = "c.pem"\nprivate_key = { file = "k.pem" }\n'
    serve(tmp_path, visit, status=tls + USERS)
    with pytest.raises(InputError, match=r"status\.certificate: cannot be used"):
        serve(tmp_path, visit, status=tls.replace("k.pem", "c.pem"))


def test_the_site_file_takes_a_hash_and_never_shows_a_password(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"status\.users\.duty: must be the hash") as caught:
        site(tmp_path, text=f'{SITE}[status.users]\nduty = "{PASSWORD}"')
    assert PASSWORD not in str(caught.value)
    (tmp_path / "typed").write_text(f"{PASSWORD}\nshort\n")
    with (tmp_path / "typed").open() as typed:
        monkeypatch.setattr("sys.stdin", typed)
        lines = mpcd("password", "J. O'Neil").stdout
        assert "at least 12" in mpcd("password", "duty").stderr
    assert list(site(tmp_path, text=SITE + lines).file.status.users) == ["J. O'Neil"]


def test_no_override_gets_past_the_guard(tmp_path):
    async def visit(daemon):
        daemon.controller.schedule()
        await daemon.wait(minutes=5)
        held = {"kind": "hold_on", "applies_to": ["P1", "P2"], "for": "6 h", "reason": "fill it"}
        assert (await daemon.ask("overrides", "POST", json=held, headers=basic())).status == 201
        await daemon.wait(hours=4)
        assert 1770 < daemon.plant.extremes_m3()[1][0] <= 1800
        assert daemon.plant.forbidden == []

    high = 'diameter = "20 m"', 'diameter = "20 m"\ninitial_volume = "1600 m3"'
    serve(tmp_path, visit, high, status=USERS, method="milp")


@asynccontextmanager
async def opened(url):
    async with async_playwright() as playwright:
        only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        chromium = await playwright.chromium.launch(
            executable_path=program("chromium"), args=[only_loopback]
        )
        width, height = SCREENS["phone"]
        page, errors = await chromium.new_page(viewport={"width": width, "height": height}), []
        page.on("pageerror", errors.append)
        page.on("dialog", lambda dialog: dialog.accept())
        await page.goto(url)
        yield page
        await chromium.close()
    assert errors == []


async def assert_fits(page, name, screens=SCREENS):
    for screen, (width, height) in screens.items():
        await page.set_viewport_size({"width": width, "height": height})
        await assert_nothing_is_cut(page, f"{name}-{screen}")


async def assert_nothing_is_cut(page, name):
    """SCREENSHOTS names a folder for looking at them."""
    if folder := os.environ.get("SCREENSHOTS"):
        await page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)
    width, smallest, hidden = await page.evaluate("""() => {
      const hasText = (e) => [...e.childNodes].some((n) => n.nodeType == 3 && n.data.trim());
      const all = [...document.querySelectorAll("body :not(script, style, option)")];
      const texts = all.filter((e) => e.checkVisibility() && hasText(e));
      const cut = texts.filter((e) => {
        const frame = (e.closest("section") ?? document.documentElement).getBoundingClientRect();
        const box = e.getBoundingClientRect();
        return box.left < frame.left - 1 || box.right > frame.right + 1;
      });
      const least = Math.min(...texts.map((e) => parseFloat(getComputedStyle(e).fontSize)));
      return [document.documentElement.scrollWidth, least, cut.map((e) => e.textContent)];
    }""")
    assert (width, hidden) == (page.viewport_size["width"], []) and smallest >= 9.5


def test_an_operator_logs_in_previews_confirms_and_withdraws(tmp_path):
    async def visit(daemon):
        daemon.controller.schedule()
        await daemon.wait(minutes=90)
        assert daemon.plant.true_settings()["P1"] == 1
        async with opened(daemon.url) as page:
            await page.get_by_text("Log in to make an override").click()
            await page.get_by_label("User").fill("duty")
            for password in ("wrong", PASSWORD):
                await page.get_by_label("Password").fill(password)
                await page.get_by_role("button", name="Log in").click()
                await expect(
                    page.get_by_text("is wrong" if password == "wrong" else "Logged in as")
                ).to_be_visible()
            await page.get_by_text("Make an override").click()
            await page.get_by_label("Applies to").select_option("P1")
            await page.get_by_label("For", exact=True).fill("3 h")
            await page.get_by_label("Reason").fill(MARKUP)
            await expect(page.get_by_role("button", name="Confirm")).to_be_hidden()
            await page.get_by_role("button", name="Show its effect").click()
            for words in ("The tanks hold", "least supply in store", "EUR more", "present levels"):
                await expect(page.locator("#effect")).to_contain_text(words)
            assert await made(daemon) == []
            await assert_fits(page, "preview")

            await page.get_by_role("button", name="Confirm").click()
            await expect(page.locator("#overrides")).to_contain_text(f"duty: {MARKUP}")
            await daemon.wait(minutes=2)
            assert daemon.plant.true_settings()["P1"] == 0
            await page.evaluate("refresh()")
            await expect(page.locator("#pumps")).to_contain_text(
                "Out of service until Mon 05 Jan 04:30"
            )
            plot = page.locator(".plot").first
            await plot.scroll_into_view_if_needed()
            await page.evaluate("new Promise(requestAnimationFrame)")  # a scroll hides the tip
            box = await plot.bounding_box()
            await page.mouse.move(box["x"] + box["width"] * 14 / 36, box["y"] + 40)
            tip = await page.get_by_role("tooltip").inner_text()
            assert "Mon 5 Jan, 03:" in tip and "Override: P1 out of service" in tip
            run = daemon.controller.active_plan.outcome.trajectory
            planned_m = run.volume_at([2 * 3600])[0, 0] / 314.16
            assert float(tip.split("plan: ")[1].split()[0]) == pytest.approx(planned_m, abs=0.05)
            await assert_fits(page, "confirmed")

            await page.get_by_role("button", name="Withdraw").click()
            await expect(page.locator("#history")).to_contain_text("Override withdrawn")
            await daemon.wait(minutes=170)
            assert daemon.plant.true_settings()["P1"] == 1
            assert await page.locator("img").count() == 0 and await page.title() != "run"
            await page.get_by_role("link", name="Timetable").click()
            await expect(page.locator("body")).to_contain_text("Tomorrow, Tuesday 06 January")
            await assert_fits(page, "timetable")

    serve(tmp_path, visit, ('"24 h"', '"48 h"'), status=USERS, method="milp")


def test_a_hand_back_and_a_lost_server_say_who_has_the_pumps(tmp_path):
    clients = []

    def over_opcua(own, _, clock):
        clients.append((own, client := open_client(own, clock.elapsed_s)))
        return Scada(own, client, elapsed_s=clock.elapsed_s)

    async def visit(daemon):
        (own, client), origin_s = clients[0], daemon.clock.elapsed_s()

        async def shows(part, *words):
            await page.evaluate("refresh()")
            for each in words:
                await expect(page.locator(part)).to_contain_text(each)

        async with opened(daemon.url) as page:
            async with plant_server(own, daemon.plant, own.opcua.endpoint):
                daemon.controller.schedule()
                await daemon.wait(minutes=20)
                await shows("#head", "mpcd is in control")
                await shows("#tanks", "rising", "min 64 cm", "max 573 cm")
                daemon.plant.set_enabled(False)
                await daemon.wait(minutes=1)
                await shows("#head", "The PLC has the pumps", "the enable tag is off")
                await shows("#pumps", "Advice: ", "advice: ")
                await shows("#history", "The PLC got the pumps back: the enable tag is off")
                await assert_fits(page, "hand-back")
                daemon.plant.set_enabled(True)
                await daemon.wait(minutes=5)
                await shows("#head", "mpcd is in control")
            await daemon.wait(minutes=1)
            assert daemon.clock.elapsed_s() - origin_s == 27 * 60
            await shows(
                "#alarms",
                "The PLC takes the pumps back 3 min after",
                "Check that the OPC UA server",
            )
            await expect(page.get_by_text("No alarms")).to_have_count(0)
            await assert_fits(page, "lost")
            await page.route("**/*", lambda route: route.abort())
            await shows("#lost", "No answer from mpcd", "The PLC takes the pumps", "systemctl")
            await expect(page.locator(".mode")).to_be_hidden()
        await client.close()

    text = SITE + TAGS.replace("4840", str(free_port()))
    serve(tmp_path, visit, text=text, link=over_opcua, method="milp")


def large_site():
    """Ten tanks and thirty pumps, with long names."""
    parts = [
        SITE.partition("[tanks.tower]")[0],
        "[tariffs.grid]" + SITE.partition("[tariffs.grid]")[2],
    ]
    for k in range(10):
        duty = 'flow = "60 m3/h", power = "20 kW"'
        tank = f"Upper_Longbottom_Service_Reservoir_Number_{k}"
        pumps = (
            f'{{ name = "Longbottom_High_Lift_Station_{k}_Pump_{i}", {duty} }}' for i in range(3)
        )
        parts.append(
            f'[tanks.{tank}]\ndiameter = "20 m"\nmin_level = "1 m"\nmax_level = "5 m"\n'
            f'typical_demand = "{60 + 5 * k} m3/h"\n'
            f'[stations.s{k}]\nto = "{tank}"\npumps = [{", ".join(pumps)}]\n'
        )
    return "".join(parts)


def test_thirty_pumps_with_long_names_fit(tmp_path):
    async def visit(daemon):
        daemon.controller.schedule()
        await daemon.wait(minutes=30)
        async with opened(daemon.url) as page:
            await expect(page.locator(".next")).to_have_count(30)
            await assert_fits(page, "large")

    serve(tmp_path, visit, text=large_site(), status=USERS)


@pytest.mark.parametrize("command", ["plan", "replay"])
def test_a_report_fits_a_phone_and_paper(tmp_path, command):
    path, report = write_site(tmp_path), tmp_path / "report.html"
    demand = write_demand(tmp_path, daily_demand(24))
    hours = 24 if command == "plan" else 4
    mpcd(command, path, "--demand", demand, "--hours", hours, "--time-limit=1", "--report", report)

    async def look():
        async with opened(report.as_uri()) as page:
            await assert_fits(page, command)
            await expect(page.locator(".total")).to_contain_text("Total, EUR")
            await expect(page.locator(".timetable")).to_have_count(int(command == "plan"))
            await page.emulate_media(media="print")
            papers = {"A4": (680, 1000), "Letter": (702, 1000)}  # inside margins of 15 mm
            await assert_fits(page, command, papers)

    asyncio.run(look())
