"""The raw data frames of Rdatasets on which the encoder and the boosted estimators were tuned."""


def task(table, target, **columns):
    """``keep`` lists the features, or ``drop`` the columns that give the target away.

    ``ids`` hold numbers but are read as text, and ``dates`` are parsed.
    """
    return {"table": table, "target": target} | {key: own.split() for key, own in columns.items()}


REGRESSION = [
    task("modeldata/ames", "Sale_Price"),
    task(
        "openintro/loans_full_schema",
        "total_credit_limit",
        keep="emp_title emp_length state homeownership annual_income "
        "verified_income debt_to_income earliest_credit_line total_credit_lines "
        "open_credit_lines num_mort_accounts loan_purpose loan_amount term sub_grade",
    ),
    task("mosaicData/Birthdays", "births", keep="state date", dates="date"),
    task("dslabs/gapminder", "life_expectancy", drop="infant_mortality"),
    task("mlmRev/star", "math", drop="read", ids="id sch tch"),
    task("ratdat/complete", "weight", drop="record_id species taxa", ids="plot_id"),
    task("lme4/InstEval", "y", ids="s d dept"),
    task("mlmRev/Chem97", "score", drop="student gcsecnt", ids="lea school"),
    task("ggplot2/txhousing", "median", drop="volume date"),
    task("openintro/nycflights", "air_time", keep="month day hour carrier tailnum origin dest"),
    task("modeldata/Sacramento", "price"),
    task("plyr/baseball", "hr", keep="id year team lg g ab so"),
    task(
        "modeldata/Chicago",
        "ridership",
        keep="date temp humidity wind percip Cubs_Home Bears_Home",
        dates="date",
    ),
    task("stevedata/eq_passengercars", "value", drop="ccode type"),
]
CLASSIFICATION = [
    task("openintro/birds", "time_of_day", drop="opid remarks", dates="date"),
    task("openintro/resume", "received_callback", ids="job_ad_id"),
    task(
        "openintro/mn_police_use_of_force",
        "is_911_call",
        drop="force_type_action",
        dates="response_datetime",
    ),
    task("DAAG/nassCDS", "dead", drop="injSeverity caseid weight"),
    task("medicaldata/covid_testing", "drive_thru_ind", drop="subject_id ct_result patient_class"),
    task("lme4/VerbAgg", "resp", drop="r2", ids="id"),
    task("carData/Arrests", "released"),
    task("DAAG/monica", "outcome", drop="hosp"),
    task("openintro/yrbss", "gender"),
    task("modeldata/wa_churn", "churn"),
    task("modeldata/credit_data", "Status"),
    task("modeldata/hpc_data", "class"),
    task("modeldata/lending_club", "Class"),
    task("Stat2Data/Kershaw", "Swing", drop="Outcome Class Result Time ABEvent BatterNumber"),
    task("Ecdat/Benefits", "ui", ids="state"),
    task("stevedata/gss_abortion", "abany", keep="year age race sex educ partyid relactiv"),
    task("modeldata/cells", "class", drop="case"),
    task("ggplot2/diamonds", "cut"),
    task("openintro/email", "spam", dates="time"),
    task("nycflights13/weather", "origin", drop="year month day hour", dates="time_hour"),
]
