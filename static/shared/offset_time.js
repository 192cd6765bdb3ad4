// Formats times at one fixed UTC offset, so that an export reads the same in every time zone.

export class LocalTime {
  /** @param {number} offsetMinutes Positive east of Greenwich. */
  constructor(offsetMinutes) {
    this.offsetMinutes = offsetMinutes;
  }

  /**
   * @param {number} time
   * @returns {LocalTime} The offset that this computer's time zone had at `time`.
   */
  static at(time) {
    return new LocalTime(Math.round(-new Date(time).getTimezoneOffset()));
  }

  /** @returns {string} Such as "UTC+05:30". */
  get zone() {
    return `UTC${this.offsetMinutes < 0 ? "-" : "+"}${new Date(Math.abs(this.offsetMinutes) * 60_000).toISOString().slice(11, 16)}`;
  }

  /**
   * @param {number} time
   * @returns {string} Such as "2027-01-02 12:30:05".
   */
  #dateAndTime(time) {
    return new Date(time + this.offsetMinutes * 60_000).toISOString().slice(0, 19).replace("T", " ");
  }

  /**
   * @param {number} time
   * @returns {string} Such as "2027-01-02 12:30:05 UTC+05:30".
   */
  format(time) {
    return `${this.#dateAndTime(time)} ${this.zone}`;
  }

  /**
   * @param {number} time
   * @returns {string} Such as "2027-01-02_1230".
   */
  forFileName(time) {
    return this.#dateAndTime(time).slice(0, 16).replace(" ", "_").replace(":", "");
  }
}
