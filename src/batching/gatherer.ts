interface Question<Asked, Answer> {
  asked: Asked;
  resolve(answer: Answer): void;
  reject(error: unknown): void;
}

/**
 * Joins the questions of one turn of the event loop into one request. Nothing is remembered: each answer comes from a
 * request that was sent after its question was asked.
 */
export class Gatherer<Asked, Answer> {
  private waiting: Question<Asked, Answer>[] = [];

  /** `request` gives an answer for each question, in their order. If it fails, they all do. */
  constructor(
    private readonly request: (questions: Asked[]) => Promise<Answer[]>,
    private readonly most = 100,
  ) {}

  ask(asked: Asked): Promise<Answer> {
    return new Promise((resolve, reject) => {
      if (this.waiting.length === 0) setImmediate(() => void this.send());
      if (this.waiting.push({ asked, resolve, reject }) >= this.most) void this.send();
    });
  }

  private async send(): Promise<void> {
    const questions = this.waiting.splice(0);
    if (questions.length === 0) return;
    try {
      const answers = await this.request(questions.map(({ asked }) => asked));
      questions.forEach((question, index) => question.resolve(answers[index] as Answer));
    } catch (error) {
      for (const question of questions) question.reject(error);
    }
  }
}
