"""Takes spooled lines into the database, with their usage figures, in one transaction."""

from gateway.audit.intake.base import Intake, RejectedError
from gateway.stores.database import Database

__all__ = ["Intake", "RejectedError", "intake_for"]


def intake_for(database: Database) -> Intake:
    if database.dialect == "postgresql":
        from gateway.audit.intake.postgresql import PostgresqlIntake

        return PostgresqlIntake(database)
    from gateway.audit.intake.sqlite import SqliteIntake

    return SqliteIntake(database)
