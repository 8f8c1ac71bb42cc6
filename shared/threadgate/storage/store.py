"""One account's repositories."""

from threadgate.domain.messages import Thread
from threadgate.storage.blobs.interface import Blobs
from threadgate.storage.records.access.account import Account
from threadgate.storage.records.access.agents import Agents
from threadgate.storage.records.access.erasures import Erasures
from threadgate.storage.records.access.issuers import Issuers
from threadgate.storage.records.access.keys import Keys
from threadgate.storage.records.access.parcels import Parcels
from threadgate.storage.records.money.ledger import Ledger
from threadgate.storage.records.money.meters import Meters
from threadgate.storage.records.money.turn_rates import TurnRates
from threadgate.storage.records.threads.attached import Attached
from threadgate.storage.records.threads.belongings import Belongings
from threadgate.storage.records.threads.gaps import StoredGaps
from threadgate.storage.records.threads.lease import Lease
from threadgate.storage.records.threads.previews import Previews
from threadgate.storage.records.threads.rows import Rows
from threadgate.storage.records.threads.starting.drafts import Drafts
from threadgate.storage.records.threads.starting.forks import Forks
from threadgate.storage.records.threads.summaries import Summaries
from threadgate.storage.records.threads.threads import Threads
from threadgate.storage.records.threads.turn_state import TurnState
from threadgate.storage.records.threads.unstored import Unstored
from threadgate.storage.records.tools.connections import Connections
from threadgate.storage.records.tools.credentials import Credentials
from threadgate.storage.records.tools.files import Files
from threadgate.storage.records.tools.invocations import Invocations
from threadgate.storage.records.tools.links import ConnectLinks
from threadgate.storage.records.tools.listings import Listings
from threadgate.storage.records.tools.results import Results
from threadgate.storage.records.tools.sent import Sent
from threadgate.storage.records.tools.tools import Tools
from threadgate.storage.table.interface import Delete, Item, Key, Table
from threadgate.storage.vault.envelope import KeyWrapper, Vault

ACCOUNT = "main"
"""A deployment serves one account. Every storage key starts with its id all the same."""


class Store:
    def __init__(self, table: Table, blobs: Blobs, wrapper: KeyWrapper, account: str = ACCOUNT) -> None:
        self.table = table
        self.blobs = blobs
        self.account = account
        self.vault = Vault(wrapper, account)

        self.keys = Keys(table, account)
        self.agents = Agents(table, account)
        self.issuers = Issuers(table, account)
        self.erasures = Erasures(table, account)
        self.parcels = Parcels(table, self.vault, account)
        self.tenant = Account(table, account)

        self.threads = Threads(table, account)
        self.belongings = Belongings(table, account)
        self.gaps = StoredGaps(table, account)
        self.rows = Rows(table, blobs, self.gaps, account)
        self.summaries = Summaries(table, account)
        self.attached = Attached(table, blobs, account)
        self.previews = Previews(table, self.rows, account)
        self.drafts = Drafts(table, self.threads, self.rows, account)
        self.forks = Forks(
            table, blobs, self.rows, self.gaps, self.summaries, self.belongings, self.drafts, account
        )

        self.tools = Tools(table, self.vault, account)
        self.listings = Listings(table, account)
        self.credentials = Credentials(table, self.vault, account)
        self.connections = Connections(table, self.vault, self.listings, account)
        self.links = ConnectLinks(table, self.vault, account)
        self.invocations = Invocations(table, self.belongings, account)
        self.results = Results(table, blobs, self.threads, self.belongings, account)
        self.files = Files(self.results)
        self.sent = Sent(table, account)

        self.ledger = Ledger(table, account)
        self.meters = Meters(table, account)
        self.turn_rates = TurnRates(table, account)

    async def discard(self, item: Item) -> None:
        """Remove an item, with a blob of its that would otherwise wait for its expiry."""
        is_expiring = item.get("blob", "").startswith(f"{self.account}/expiring/")
        is_shared = is_expiring and await self.belongings.is_held_by_others(item)
        if is_expiring and not is_shared:
            await self.blobs.delete(item["blob"])
        await self.table.write(Delete(Key(item["pk"], item["sk"])))
        if is_shared and not await self.belongings.is_held_by_others(item):  # they went at the same time
            await self.blobs.delete(item["blob"])

    def turn_state(self, thread_id: str) -> TurnState:
        return TurnState(self.table, self.blobs, self.account, thread_id)

    def lease(self, thread_id: str) -> Lease:
        return Lease(self.table, self.rows, self.account, thread_id)

    def unstored(self, thread: Thread) -> Lease:
        return Unstored(self.table, self.rows, self.account, thread)
