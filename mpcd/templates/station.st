(* Pump scheduling for the site {{ site.name | remark }}, tank {{ site.plant.tanks[0].name | remark }}.
   Written by mpcd export-plc. To change it, change the site file and export again.

   It forecasts demand from its own records, and plans by flow allocation: Salomons and Housh 2020.
   It has not run on a real PLC. Call one instance in every scan, and keep every interlock after it.
   Loops that may run just once use WHILE, since some compilers skip a FOR whose bounds are equal.

{% for pump in site.plant.pumps %}
   Pump {{ loop.index }}: {{ pump | remark }}
{% endfor %}
*)
{% set P, S, T, K = constants.PUMPS, constants.STATES, constants.STEPS, constants.TARIFFS %}
FUNCTION_BLOCK MpcdStation
VAR_INPUT
    (* The local clock, in the time zone {{ site.calendar.zone.key | replace("/", " ") | remark }}. *)
    ClockYear, ClockMonth, ClockDay, ClockHour, ClockMinute : DINT;
    ScanSeconds : LREAL; (* since the last call *)
    Level : LREAL; (* in {{ level_unit }} *)
    LevelOk : BOOL;
    Inflow : LREAL; (* of all stations together, in m3/h *)
    InflowOk : BOOL; (* FALSE where there is no meter *)
    Running : ARRAY[1..{{ P }}] OF BOOL;
    (* In auto, not tripped, not locked out and not failing to start. Others are taken as they are. *)
    Available : ARRAY[1..{{ P }}] OF BOOL;
    DaemonAlive : BOOL; (* mpcd is enabled and its heartbeat counts; FALSE where there is no daemon *)
END_VAR
VAR_OUTPUT
    Run : ARRAY[1..{{ P }}] OF BOOL; (* equals Running while the daemon is alive *)
    Planning : BOOL; (* until the plan is done, the pumps stay as they are *)
    Cold : BOOL; (* no daily pattern is known yet, so demand is a mean or the typical one *)
    LevelFault : BOOL; (* not OK, out of range, or jumped or frozen by 5% of the band; an estimate stands in *)
    Blind : BOOL; (* that has lasted for estimate_for, and the estimate drifts: call someone out *)
    ClockFault : BOOL; (* the year is not 2020 to 2099; all pumps start at 12.5% of the band and stop at 87.5% *)
    Overrun : BOOL; (* planning has taken a quarter of a step: call more often, or shorten the horizon *)
    Shortfall : BOOL; (* even the best plan falls below the minimum *)
    HolidaysExpired : BOOL; (* they end ten years after the export *)
END_VAR
VAR CONSTANT
{% for name, value in constants.items() %}
    {{ name }} : {{ value | type }} := {{ value | literal }};
{% endfor %}
END_VAR
VAR RETAIN
    (* Mean demand in m3/h, and the number of the step that it was measured in; 0 for none. *)
    History : ARRAY[0..{{ constants.KEPT - 1 }}] OF LREAL;
    Stamp : ARRAY[0..{{ constants.KEPT - 1 }}] OF DINT;
    Volume : LREAL := {{ constants.TARGET_M3 | literal }};
END_VAR
VAR
{% for table in tables.values() %}
{% for name, column in table.items() %}
    {{ name }} : {{ column | type }};
{% endfor %}
{% endfor %}
    Demand, Hours, Stored : ARRAY[1..{{ T }}] OF LREAL;
    Cheapest : ARRAY[1..{{ T }}] OF LREAL; (* no move to a higher group in this step costs less *)
    Smallest : ARRAY[1..{{ T }}] OF LREAL; (* nor adds less water *)
    Price : ARRAY[1..{{ T }}, 1..{{ K }}] OF LREAL;
    Plan : ARRAY[1..{{ T }}] OF DINT;
    Usable : ARRAY[1..{{ S }}] OF BOOL;
    Toll, Since : ARRAY[1..{{ P }}] OF LREAL;
    Before, Loose, WasAvailable, WasRunning : ARRAY[1..{{ P }}] OF BOOL;
    Rate, Adders : ARRAY[1..{{ K }}] OF LREAL;
    StillSince : DINT;
    LastAdder : ARRAY[1..{{ K }}] OF DINT;
    Started, WasAlive, Replan, Switched, Full, Low, Good, Fits, Holiday, WasGood, Short, Guessed : BOOL;
    Phase, Wanted, Strongest, Weakest, Today, Present, Measuring, Origin, Latest, Minutes, Loaded : DINT;
    AtYear, AtMonth, AtDay, AtDate, AtMinute, Kind, Span, Count, Score, Starts, Changes : DINT;
    Row, Needy, Rank, MostRank, BestRank, BestRow, BestState, Work, Held, Other, i, j, n : DINT;
    Reading, LastReading, Tabled, Expected, Moved, Drift, BadFor, Drawn, Covered, SinceStart : LREAL;
    Margin, Total, Room, Added, Key, BestKey, Free, Firm, BusyFor : LREAL;
END_VAR

(* ---- The tables of the site, filled at the first scan and after an online change. ---- *)
IF Loaded <> EDITION THEN
    Loaded := EDITION;
    Started := FALSE;
{% for remark, table in tables.items() %}

    (* {{ remark }} *)
{% for row in table | assignments %}
    {{ row | indent(8) }}
{% endfor %}
{% endfor %}
END_IF;

(* ---- The clock. Days count from 1 March 1600, a Wednesday. ---- *)
Good := ClockFault;
ClockFault := ClockYear < 2020 OR ClockYear > 2099 OR ClockMonth < 1 OR ClockMonth > 12
    OR ClockDay < 1 OR ClockDay > 31 OR ClockHour < 0 OR ClockHour > 23
    OR ClockMinute < 0 OR ClockMinute > 59;
Replan := Replan OR ClockFault <> Good;
IF NOT ClockFault THEN
    n := ClockYear - 1600 - (14 - ClockMonth) / 12;
    Today := 365 * n + n / 4 - n / 100 + n / 400 + (153 * ((ClockMonth + 9) MOD 12) + 2) / 5
        + ClockDay - 1;
    Minutes := 60 * ClockHour + ClockMinute;
    Present := Today * PER_DAY + Minutes / STEP_MINUTES;
    HolidaysExpired := ClockYear > LAST_YEAR;
END_IF;

(* ---- The pumps. One that is not ours to command stays as it is. ---- *)
Switched := NOT Started;
Replan := Replan OR NOT Started OR (WasAlive AND NOT DaemonAlive);
j := 1;
WHILE j <= PUMPS DO
    Since[j] := MIN(Since[j] + ScanSeconds, 86400.0);
    IF Running[j] <> WasRunning[j] THEN
        Switched := TRUE;
        Since[j] := 0.0;
    END_IF;
    IF Available[j] <> WasAvailable[j] OR (NOT Available[j] AND Running[j] <> WasRunning[j]) THEN
        Replan := TRUE;
    END_IF;
    IF DaemonAlive OR NOT Available[j] OR NOT Started THEN
        Run[j] := Running[j];
    END_IF;
    WasRunning[j] := Running[j];
    WasAvailable[j] := Available[j];
    j := j + 1;
END_WHILE;
WasAlive := DaemonAlive;
IF Switched THEN
    (* A combination that is not listed counts as its strongest listed part. *)
    Tabled := 0.0;
    FOR i := 1 TO STATES DO
        Fits := TRUE;
        j := 1;
        WHILE j <= PUMPS DO
            Fits := Fits AND (Running[j] OR NOT USES[i, j]);
            j := j + 1;
        END_WHILE;
        IF Fits THEN
            Tabled := MAX(Tabled, FLOW[i]);
        END_IF;
    END_FOR;
END_IF;

(* ---- The tank. Each test of a reading is written so that a NaN fails it. ---- *)
Moved := Tabled;
IF InflowOk AND Inflow >= -0.1 * CAPACITY AND Inflow <= 2.0 * CAPACITY THEN
    Moved := Inflow;
END_IF;
Moved := Moved * ScanSeconds / 3600.0;
Added := Moved - Expected * ScanSeconds / 3600.0;
Good := LevelOk AND Level >= LOWEST_LEVEL AND Level <= HIGHEST_LEVEL;
IF Good THEN
    i := 1;
    WHILE i < POINTS DO
        IF i = 1 OR Level > CURVE_LEVEL[i] THEN
            Reading := CURVE_M3[i] + (Level - CURVE_LEVEL[i]) * (CURVE_M3[i + 1] - CURVE_M3[i])
                / (CURVE_LEVEL[i + 1] - CURVE_LEVEL[i]);
        END_IF;
        i := i + 1;
    END_WHILE;
    IF Started AND Reading = LastReading THEN
        Drift := Drift + Added;
    ELSE
        Drift := 0.0;
        StillSince := Present;
    END_IF;
    LastReading := Reading;
    IF ABS(Drift) > DOUBT_M3 THEN
        (* Frozen, so what was learnt since it last moved is wrong. *)
        Good := FALSE;
        Drift := 2.0 * DOUBT_M3 * Drift / ABS(Drift);
        IF WasGood THEN
            Volume := Volume + Drift / 2.0;
            Drawn := 0.0;
            Covered := 0.0;
            i := MAX(StillSince, Present - PER_DAY);
            WHILE i < Present DO
                Stamp[i MOD KEPT] := 0;
                i := i + 1;
            END_WHILE;
        END_IF;
    ELSIF Started AND NOT Blind THEN
        Good := ABS(Reading - Volume) <= DOUBT_M3 + 3.0 * CAPACITY * ScanSeconds / 3600.0;
    END_IF;
END_IF;
IF Good THEN
    IF WasGood THEN
        Drawn := Drawn + Moved - (Reading - Volume);
        Covered := Covered + ScanSeconds;
    END_IF;
    Replan := Replan OR Blind;
    Volume := Reading;
    BadFor := 0.0;
    Blind := FALSE;
ELSE
    Volume := LIMIT(0.0, Volume + Added, MAX_M3);
    BadFor := MIN(BadFor + ScanSeconds, 86400.0);
    IF NOT Blind AND (BadFor >= ESTIMATE_S OR NOT Started) THEN
        Blind := TRUE;
        Replan := TRUE;
    END_IF;
END_IF;
LevelFault := NOT Good;
WasGood := Good;

(* ---- Demand. A step counts if good readings cover half of it, and the clock did not jump. ---- *)
IF Present <> Measuring THEN
    IF Present = Measuring + 1 AND Covered >= 30.0 * DINT_TO_LREAL(STEP_MINUTES) THEN
        History[Measuring MOD KEPT] := Drawn * 3600.0 / Covered;
        Stamp[Measuring MOD KEPT] := Measuring;
    END_IF;
    Measuring := Present;
    Drawn := 0.0;
    Covered := 0.0;
    Replan := TRUE;
END_IF;

(* ---- Level control near both limits. It overrules the plan, and needs no clock. ---- *)
IF NOT Started THEN
    Expected := GUESS_M3H;
    SinceStart := STAGGER_S;
END_IF;
Started := TRUE;
Room := MARGIN_M3;
IF ClockFault THEN
    (* With no plan, the pumps swing between the two marks. *)
    Room := 2.0 * WIDE_MARGIN_M3;
END_IF;
IF Volume >= MAX_M3 - Room / 4.0 THEN
    Full := TRUE;
    Low := FALSE;
ELSIF Volume <= MIN_M3 + Room / 4.0 THEN
    Full := FALSE;
    Low := TRUE;
ELSIF (Full AND Volume < MAX_M3 - Room) OR (Low AND Volume > MIN_M3 + Room) THEN
    Replan := TRUE;
    Full := FALSE;
    Low := FALSE;
END_IF;

(* ---- Planning, a few slices in each scan. Until it is done the pumps stay as they are. ---- *)
IF Replan THEN
    Replan := FALSE;
    Wanted := 0;
    (* States must leave alone the pumps that are not available, or come as near as any does. *)
    Held := 2 * PUMPS;
    FOR n := 1 TO 2 DO
        FOR i := 1 TO STATES DO
            Score := 0;
            j := 1;
            WHILE j <= PUMPS DO
                IF NOT Available[j] AND USES[i, j] <> Running[j] THEN
                    Score := Score + SEL(USES[i, j], 1, PUMPS + 1);
                END_IF;
                j := j + 1;
            END_WHILE;
            IF LAWFUL[i] THEN
                Held := MIN(Held, Score);
            END_IF;
            Usable[i] := LAWFUL[i] AND Score = Held;
        END_FOR;
    END_FOR;
    Weakest := 0;
    FOR i := 1 TO STATES DO
        IF Usable[i] THEN
            IF Weakest = 0 THEN
                Weakest := i;
                Strongest := i;
            ELSIF FLOW[i] < FLOW[Weakest] THEN
                Weakest := i;
            ELSIF FLOW[i] > FLOW[Strongest] THEN
                Strongest := i;
            END_IF;
        END_IF;
    END_FOR;
    j := 1;
    WHILE j <= PUMPS DO
        Before[j] := Running[j];
        j := j + 1;
    END_WHILE;
    Phase := SEL(ClockFault, RECALL, RESTING);
    Origin := Present;
    Latest := Present - 1;
    AtYear := ClockYear;
    AtMonth := ClockMonth;
    AtDay := ClockDay;
    AtDate := Today;
    AtMinute := Minutes;
    Kind := -1;
    Row := 1;
END_IF;

Work := 0;
WHILE Phase <> RESTING AND Work < WORK_PER_SCAN DO
    Work := Work + 10;
    IF Phase = RECALL THEN
        (* The latest step on record. *)
        Work := Work + 3 * PER_DAY;
        FOR i := 1 TO PER_DAY DO
            IF Stamp[Latest MOD KEPT] = Latest OR Latest < Origin - KEPT THEN
                Phase := FORECAST;
                Guessed := FALSE;
                EXIT;
            END_IF;
            Latest := Latest - 1;
        END_FOR;

    ELSIF Phase = FORECAST THEN
        (* The mean of this step in the last weeks; else in the last days; else of the last day. *)
        Work := Work + 50 + 4 * PER_DAY;
        Total := 0.0;
        Count := 0;
        FOR j := 1 TO 3 DO
            n := Origin + Row - 1 - 7 * PER_DAY;
            Span := 7 * PER_DAY;
            Other := WEEKS;
            IF j = 2 THEN
                n := Latest - (Latest - (Origin + Row - 1) MOD PER_DAY) MOD PER_DAY;
                Span := PER_DAY;
                Other := 7;
            ELSIF j = 3 THEN
                n := Latest;
                Span := 1;
                Other := PER_DAY;
                Guessed := TRUE;
            END_IF;
            i := 1;
            WHILE i <= Other DO
                IF Stamp[n MOD KEPT] = n AND n >= Origin - KEPT THEN
                    Total := Total + History[n MOD KEPT];
                    Count := Count + 1;
                END_IF;
                n := n - Span;
                i := i + 1;
            END_WHILE;
            IF Count > 0 THEN
                EXIT;
            END_IF;
        END_FOR;
        Demand[Row] := GUESS_M3H;
        IF Count > 0 THEN
            Demand[Row] := Total / DINT_TO_LREAL(Count);
        END_IF;
        Expected := Demand[1];
        Hours[Row] := DINT_TO_LREAL(STEP_MINUTES - AtMinute MOD STEP_MINUTES) / 60.0;
        Plan[Row] := Weakest;
        Cheapest[Row] := -HUGE;
        Stored[Row] := Volume;
        IF Row > 1 THEN
            Stored[Row] := Stored[Row - 1];
        END_IF;
        Stored[Row] := Stored[Row] + (FLOW[Weakest] - Demand[Row]) * Hours[Row];
        j := 1;
        WHILE j <= TARIFFS DO
            Price[Row, j] := 0.0;
            j := j + 1;
        END_WHILE;
        Phase := PRICING;

    ELSIF Phase = PRICING THEN
        (* One span in which no price changes. A price is multiplied by the hours that it holds. *)
        Work := Work + 6 * (WINDOWS + TARIFFS);
        IF Kind < 0 THEN
            Work := Work + 2 * HOLIDAYS;
            Holiday := FALSE;
            i := 1;
            WHILE i <= HOLIDAYS DO
                Holiday := Holiday OR HOLIDAY_DATE[i] = 10000 * AtYear + 100 * AtMonth + AtDay;
                i := i + 1;
            END_WHILE;
            Kind := (AtDate + 2) MOD 7;
        END_IF;
        j := 1;
        WHILE j <= TARIFFS DO
            Adders[j] := 0.0;
            LastAdder[j] := 0;
            j := j + 1;
        END_WHILE;
        n := 100 * AtMonth + AtDay;
        i := WINDOWS;
        WHILE i >= 1 DO
            j := OF_TARIFF[i];
            Other := SEL(Holiday AND HOLIDAY_AS[j] >= 0, Kind, HOLIDAY_AS[j]);
            (* A range that ends before it begins runs over midnight or New Year. *)
            IF (DAY_BITS[i] / DAY_BIT[Other + 1]) MOD 2 = 1
                AND ((AtMinute >= FIRST_MINUTE[i]) XOR (AtMinute > LAST_MINUTE[i])
                    XOR (FIRST_MINUTE[i] > LAST_MINUTE[i]))
                AND ((n >= FIRST_DAY[i]) XOR (n > LAST_DAY[i]) XOR (FIRST_DAY[i] > LAST_DAY[i]))
            THEN
                IF OF_ADDER[i] = 0 THEN
                    Rate[j] := PER_KWH[i];
                ELSIF OF_ADDER[i] <> LastAdder[j] THEN
                    Adders[j] := Adders[j] + PER_KWH[i];
                    LastAdder[j] := OF_ADDER[i];
                END_IF;
            END_IF;
            i := i - 1;
        END_WHILE;
        Span := PRICE_MINUTES - AtMinute MOD PRICE_MINUTES;
        j := 1;
        WHILE j <= TARIFFS DO
            Price[Row, j] := Price[Row, j] + (Rate[j] + Adders[j]) * DINT_TO_LREAL(Span) / 60.0;
            j := j + 1;
        END_WHILE;
        AtMinute := (AtMinute + Span) MOD 1440;
        IF AtMinute = 0 THEN
            Kind := -1;
            AtDate := AtDate + 1;
            AtDay := AtDay + 1;
            n := 30 + (AtMonth + AtMonth / 8) MOD 2;
            IF AtDay > SEL(AtMonth = 2, n, SEL(AtYear MOD 4 = 0, 28, 29)) THEN
                AtDay := 1;
                AtYear := AtYear + AtMonth / 12;
                AtMonth := AtMonth MOD 12 + 1;
            END_IF;
        END_IF;
        IF AtMinute MOD STEP_MINUTES = 0 THEN
            Row := Row + 1;
            Phase := SEL(Row > STEPS, FORECAST, CHECKING);
            Margin := SEL(Guessed OR Blind, MARGIN_M3, WIDE_MARGIN_M3);
            Needy := 1;
            Short := FALSE;
        END_IF;

    ELSIF Phase = CHECKING THEN
        (* Does step Needy end too low, and what may give way to mend that? *)
        Firm := MIN_M3;
        IF Needy = STEPS THEN
            Firm := MIN(TARGET_M3, MAX_M3 - Margin);
        END_IF;
        IF Needy > STEPS THEN
            Wanted := Plan[1];
            Shortfall := Short;
            Cold := Guessed;
            Phase := RESTING;
        ELSIF Stored[Needy] >= MAX(MIN_M3 + Margin, Firm) - ROUNDING THEN
            Needy := Needy + 1;
        ELSE
            MostRank := SEL(Stored[Needy] < Firm - ROUNDING, 1, 2);
            MostRank := SEL(Stored[Needy] < MIN_M3 - ROUNDING, MostRank, 3);
            BestRank := MostRank + 1;
            Work := Work + 2 * (STEPS - Needy);
            Free := MAX_M3 - Stored[Needy];
            i := Needy + 1;
            WHILE i <= STEPS DO
                Free := MIN(Free, MAX_M3 - Stored[i]);
                i := i + 1;
            END_WHILE;
            Row := Needy;
            Phase := SEARCHING;
        END_IF;

    ELSIF Phase = SEARCHING THEN
        (* The moves in step Row. Rank 0 goes to a higher group and fits under the margin, 1 fits
           there too, 2 fits under the top, and 3 does not fit. *)
        Free := MIN(Free, MAX_M3 - Stored[Row]);
        IF BestRank > 0 OR Cheapest[Row] <= -HUGE
            OR (Cheapest[Row] < BestKey - ROUNDING AND Smallest[Row] <= Free - Margin + ROUNDING)
        THEN
            Work := Work + 5 * PUMPS + STATES * (10 + 2 * (TARIFFS + TOLLED));
            Held := Plan[Row];
            Cheapest[Row] := HUGE;
            Smallest[Row] := HUGE;
            j := 1;
            WHILE j <= TOLLED DO
                (* What starts cost more if the pump runs in this step than if it rests. *)
                Fits := Before[j];
                IF Row > 1 THEN
                    Fits := USES[Plan[Row - 1], j];
                END_IF;
                Toll[j] := SEL(Fits, START_COST[j], 0.0);
                IF Row < STEPS THEN
                    Toll[j] := Toll[j] - SEL(USES[Plan[Row + 1], j], 0.0, START_COST[j]);
                END_IF;
                j := j + 1;
            END_WHILE;
            FOR i := 1 TO STATES DO
                Added := (FLOW[i] - FLOW[Held]) * Hours[Row];
                IF Usable[i] AND Added > ROUNDING THEN
                    Key := (WATER_COST[i] - WATER_COST[Held]) * Hours[Row];
                    j := 1;
                    WHILE j <= TARIFFS DO
                        Key := Key + (POWER[i, j] - POWER[Held, j]) * Price[Row, j];
                        j := j + 1;
                    END_WHILE;
                    j := 1;
                    WHILE j <= TOLLED DO
                        Key := Key + SEL(USES[i, j], 0.0, Toll[j]) - SEL(USES[Held, j], 0.0, Toll[j]);
                        j := j + 1;
                    END_WHILE;
                    Rank := 1;
                    IF GROUP[i] > GROUP[Held] THEN
                        Rank := 0;
                        Cheapest[Row] := MIN(Cheapest[Row], Key / Hours[Row]);
                        Smallest[Row] := MIN(Smallest[Row], Added);
                    END_IF;
                    Rank := SEL(Added > Free - Margin + ROUNDING, Rank, 2);
                    Rank := SEL(Added > Free + ROUNDING, Rank, 3);
                    Key := SEL(Rank = 3, Key / Hours[Row], Added - Free);
                    IF Rank <= MostRank
                        AND (Rank < BestRank OR (Rank = BestRank AND Key < BestKey - ROUNDING))
                    THEN
                        BestRank := Rank;
                        BestKey := Key;
                        BestRow := Row;
                        BestState := i;
                    END_IF;
                END_IF;
            END_FOR;
        END_IF;
        Row := Row - 1;
        (* Earlier steps have no more room than this one. *)
        IF Row = 0 OR (BestRank = 0 AND Free - Margin < LEAST_RISE * Hours[1] - 2.0 * ROUNDING) THEN
            Phase := MOVING;
        END_IF;

    ELSIF BestRank > MostRank THEN
        Short := Short OR MostRank = 3;
        Needy := Needy + 1;
        Phase := CHECKING;
    ELSE
        Added := (FLOW[BestState] - FLOW[Plan[BestRow]]) * Hours[BestRow];
        Plan[BestRow] := BestState;
        (* The tolls of the steps on either side change too. *)
        Cheapest[MAX(BestRow - 1, 1)] := -HUGE;
        Cheapest[BestRow] := -HUGE;
        Cheapest[MIN(BestRow + 1, STEPS)] := -HUGE;
        Work := Work + 2 * (STEPS - BestRow);
        i := BestRow;
        WHILE i <= STEPS DO
            Stored[i] := Stored[i] + Added;
            i := i + 1;
        END_WHILE;
        Phase := CHECKING;
    END_IF;
END_WHILE;
Planning := Phase <> RESTING;
BusyFor := SEL(Planning, 0.0, MIN(BusyFor + ScanSeconds, 86400.0));
Overrun := BusyFor > 15.0 * DINT_TO_LREAL(STEP_MINUTES);

(* ---- The commands: towards the wanted state by way of listed ones, one start at a time. ---- *)
Other := SEL(Low, SEL(Full, Wanted, Weakest), Strongest);
SinceStart := MIN(SinceStart + ScanSeconds, STAGGER_S);
Changes := 0;
IF Other > 0 AND NOT DaemonAlive THEN
    j := 1;
    WHILE j <= PUMPS DO
        (* A full tank cuts a run short. Nothing cuts a rest short. *)
        Loose[j] := Available[j] AND Run[j] <> USES[Other, j]
            AND (Since[j] >= SEL(Run[j], MIN_REST_S[j], MIN_RUN_S[j]) OR (Run[j] AND Full));
        Changes := Changes + SEL(Loose[j], 0, 1);
        j := j + 1;
    END_WHILE;
END_IF;
IF Changes > 0 THEN
    n := 0;
    FOR i := 1 TO STATES DO
        Fits := Usable[i];
        Starts := 0;
        Changes := 0;
        j := 1;
        WHILE j <= PUMPS DO
            IF Available[j] AND USES[i, j] <> Run[j] THEN
                Fits := Fits AND Loose[j];
                Starts := Starts + SEL(Run[j], 1, 0);
                Changes := Changes + 1;
            END_IF;
            j := j + 1;
        END_WHILE;
        Count := MAX(Starts, 1) * (PUMPS + 1) - Changes;
        IF Fits AND Changes > 0 AND (Starts = 0 OR SinceStart >= STAGGER_S)
            AND (n = 0 OR Count < Score) THEN
            n := i;
            Score := Count;
        END_IF;
    END_FOR;
    j := 1;
    WHILE n > 0 AND j <= PUMPS DO
        IF Available[j] AND USES[n, j] <> Run[j] THEN
            Run[j] := USES[n, j];
            Since[j] := 0.0;
            SinceStart := SEL(Run[j], SinceStart, 0.0);
        END_IF;
        j := j + 1;
    END_WHILE;
END_IF;
END_FUNCTION_BLOCK
